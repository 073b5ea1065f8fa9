import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { test } from 'node:test';
import { trace } from '@opentelemetry/api';
import { MySQL2Instrumentation } from '@opentelemetry/instrumentation-mysql2';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
new MySQL2Instrumentation();

// The instrumentation patches what is required after it has been made.
const [mysql, dropIn] = ['mysql2/promise', 'leasehold/mysql2/promise'].map(createRequire(import.meta.url));

const request = (name, work) =>
  trace.getTracer('check').startActiveSpan(name, (span) => work().finally(() => span.end()));

/** The spans of queries that `work` ends, and the name of each one's parent. */
async function spansOf(pool, work) {
  exporter.reset();
  await work(pool).finally(() => pool.end());
  const spans = exporter.getFinishedSpans();
  const nameOf = (id) => spans.find((span) => span.spanContext().spanId === id)?.name;
  return spans
    .filter(({ attributes }) => attributes['db.query.text'])
    .map(({ name, attributes, status, parentSpanContext }) => ({
      span: { name, attributes, failed: status.code === 2 },
      parent: nameOf(parentSpanContext?.spanId),
    }));
}

async function threeRequests(pool) {
  await Promise.all([
    request('a', () => pool.query('select ?', [1])),
    request('b', () => pool.execute('select ?', [2])),
    request('c', async () => {
      const connection = await pool.getConnection();
      await connection.query('select * from missing').catch(() => {});
      connection.release();
    }),
  ]);
}

for (const uri of [process.env.MARIADBD_URL, process.env.MYSQLD_URL].filter(Boolean)) {
  test("the drop-in gives the spans of mysql2's pool, each under its own caller", async () => {
    const ours = await spansOf(dropIn.createPool({ uri, connectionLimit: 1 }), threeRequests);
    const theirs = await spansOf(mysql.createPool({ uri, connectionLimit: 1 }), threeRequests);
    assert.deepEqual(
      ours.map(({ parent }) => parent),
      ['a', 'b', 'c'],
    );
    assert.deepEqual(
      ours.map(({ span }) => span),
      theirs.map(({ span }) => span),
    );
  });

  test('its pings and its cleaning leave no span, and a query in pool.transaction has one', async () => {
    const spans = await spansOf(
      dropIn.createPool({ uri, connectionLimit: 1, leasehold: { verifyAfterMs: 0 } }),
      (pool) =>
        request('a', async () => {
          await assert.rejects(pool.query('begin'), /left a transaction open/);
          await pool.transaction(() => pool.query('select 1'));
        }),
    );
    const seen = spans.map(({ parent, span }) => `${parent} > ${span.attributes['db.query.text']}`);
    assert.deepEqual(
      seen.filter((each) => !/START TRANSACTION|COMMIT/.test(each)),
      ['a > begin', 'a > select 1'],
    );
  });
}
