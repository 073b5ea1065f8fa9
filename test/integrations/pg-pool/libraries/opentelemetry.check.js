import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { metrics, trace } from '@opentelemetry/api';
import { PgInstrumentation } from '@opentelemetry/instrumentation-pg';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
const reader = new (class extends MetricReader {})();
metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
new PgInstrumentation();

// The instrumentation patches what is required after it has been made.
const require = createRequire(import.meta.url);
const [pg, { createPool }, dropIn] = ['pg', 'leasehold', 'leasehold/pg'].map(require);
const connectionString = process.env.DATABASE_URL;

const request = (name, work) =>
  trace.getTracer('check').startActiveSpan(name, (span) => work().finally(() => span.end()));

/** Each span that `work` ends, with its ancestors. */
async function spansOf(work) {
  exporter.reset();
  await work();
  const spans = new Map(exporter.getFinishedSpans().map((span) => [span.spanContext().spanId, span]));
  const pathOf = (span) => (span ? [...pathOf(spans.get(span.parentSpanContext?.spanId)), span.name] : []);
  return [...spans.values()].map((span) => pathOf(span).join(' > ')).sort();
}

async function gauges() {
  const [{ metrics }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  return metrics
    .filter(({ descriptor }) => descriptor.name.startsWith('db.client.connection.'))
    .map(({ descriptor, dataPoints }) => [descriptor.name, dataPoints.map(({ value }) => value)]);
}

async function observe(Pool) {
  const pool = new Pool({ connectionString, max: 2, onConnect: (client) => client.query('reset all') });
  const seen = {};
  seen.spans = await spansOf(async () => {
    await Promise.all(['a', 'b', 'c'].map((name) => request(name, () => pool.query('select 1'))));
    // The drop-in serves b from the first connection that is free, so the second may still be opening.
    while (pool.idleCount < 2) await setImmediate();
    await request('d', () => new Promise((resolve) => pool.query('show port', resolve)));
    await request('e', async () => {
      const client = await pool.connect();
      await client.query('select 1');
      seen.whileBorrowed = await gauges();
      client.release();
    });
  });
  await pool.end();
  return { ...seen, afterEnd: (await gauges()).find(([name]) => name.endsWith('max')) };
}

test("the drop-in gives pg.Pool's spans and metrics", async () => {
  const ours = await observe(dropIn.Pool);
  assert.ok(ours.spans.includes('b > pg-pool.connect > pg.connect'), ours.spans.join('\n'));
  assert.deepEqual(ours, await observe(pg.Pool));
});

test("the drop-in's pings and rollbacks leave no span, and a transaction left open is still refused", async () => {
  const pool = new dropIn.Pool({ connectionString, leasehold: { verifyAfterMs: 0 } });
  const spans = await spansOf(() =>
    request('a', async () => {
      await assert.rejects(pool.query('begin'), /pool\.connect\(\)/);
      await pool.query('select 1');
    }),
  );
  await pool.end();
  const strays = spans.filter((path) => !path.startsWith('a') || /ROLLBACK|--/.test(path));
  assert.deepEqual([strays, spans.length], [[], 6]);
});

test("createPool's connects and pings leave no orphan trace", async () => {
  const pool = createPool({ adapter: dropIn.pgAdapter(connectionString), verifyAfterMs: 0 });
  const query = () => pool.withConnection((db) => db.query('select 1'));
  const spans = await spansOf(() => request('a', () => query().then(query)));
  await pool.close();
  assert.deepEqual(spans, ['a', 'a > pg.query:SELECT postgres', 'a > pg.query:SELECT postgres']);
});
