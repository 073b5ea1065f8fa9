import { afterEach, beforeEach, expect, vi } from 'vitest';
import { borrow } from '../../src/pool/for-integrations.js';
import { Pool } from '../../src/pool/pool.js';
import { systemEnvironment } from '../../src/runtime/environment.js';
import { advance, fakeServer, watch } from '../support/fake-server.js';

function stepOf(text: string) {
  const [, verb, rest] = /^(ROLLBACK TO|\w+) ?(.*)/.exec(text)!;
  if (verb === 'BEGIN') return { kind: 'begin', readOnly: rest === 'READ ONLY' || undefined };
  if (verb === 'SAVEPOINT') return { kind: 'savepoint', name: rest };
  if (verb === 'ROLLBACK TO') return { kind: 'rollback-to', name: rest };
  return { kind: /^(COMMIT|ROLLBACK|PREPARE)$/.test(verb) ? verb.toLowerCase() : 'other' };
}

/** `query(text, answer)` takes a batch, and settles as `answer` does. `exec(text)` cannot wait. */
const fenceRules = {
  writeIn: (_, __, [text]) => (/^INSERT/.test(text) ? 'INSERT' : undefined),
  onlyReads: (_, __, [text]) => /^SELECT/.test(text),
  refusal: (_, method) => (method === 'exec' ? 'throw' : 'reject'),
  transactionCall(target, method, [text, answer]) {
    const texts = text.split('; ');
    const steps = texts.map(stepOf);
    if (steps.every(({ kind }) => kind === 'other')) return undefined;
    const replace = (standIns, settled) => {
      const sent = standIns.map(({ action }, index) => (action === 'keep' ? texts[index] : `(${action})`));
      // A driver may tell of one answer twice, as by a callback and by an event.
      const tell = (hasFailed) => void (settled(hasFailed), settled(hasFailed));
      const failed = (error) => (tell(true), Promise.reject(error));
      const run = () => target.query(sent.join('; '), answer).then(() => tell(false), failed);
      return { target, method, args: [], run };
    };
    return { steps, replace };
  },
};

/** Puts a file's tests on virtual time, with a server that answers at once and logs what it is sent. */
export function onScriptedServer() {
  let pools = [];
  let warnings;
  beforeEach(() => {
    vi.useFakeTimers();
    warnings = [];
    vi.spyOn(process, 'emitWarning').mockImplementation(
      (message, { code, detail }) => void warnings.push({ code, message, detail }),
    );
  });
  afterEach(async () => {
    const closing = watch(Promise.all(pools.map((pool) => pool.close({ timeoutMs: 0 }))));
    pools = [];
    await advance(1000);
    vi.useRealTimers();
    vi.restoreAllMocks();
    expect(closing.state).toBe('resolved');
  });
  return (config = {}, { transactions, ...members } = {}) => {
    const server = fakeServer({ fenced: true, fenceRules, ...members });
    const { adapter } = server;
    const { connect } = adapter;
    Object.assign(adapter.transactions, transactions);
    adapter.connect = async (link) => {
      const connection = await connect(link);
      return Object.assign(connection, { exec: (text) => void connection.log.push(text) });
    };
    const pool = new Pool({ ...config, adapter }, { ...systemEnvironment, real: undefined });
    const events = { checkin: [], close: [], leak: [], error: [] };
    for (const name in events) pool.on(name, (payload) => events[name].push(payload));
    pools.push(pool);

    /** A drop-in's client that has sent these statements. */
    async function client(...texts: string[]) {
      const lease = await borrow(pool);
      const db = lease.connection;
      for (const text of texts) await db.query(text);
      return { lease, db };
    }

    /** What has been sent since the last time that this was asked, once the clock has moved. */
    async function sent(ms = 0) {
      await advance(ms);
      const texts = server.opened.flatMap(({ log }) => log.splice(0));
      return texts.map((text) => text.replace('leasehold_', ''));
    }

    return { pool, server, events, warnings, client, sent };
  };
}
