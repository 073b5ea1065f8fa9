import { connect } from 'node:net';
import { onTestFinished, vi } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';

const [QUERY, PING] = [3, 14];

/** Gives mysql2 sockets to a real server, and notes or changes the commands that go through them. */
export function wireTo(port, { hasOwnIds = false } = {}) {
  const sent = [];
  const changes = new Map();
  let refusesPings = false;

  function pass(packet) {
    const bytes = Buffer.from(packet);
    // Only the first packet of a command has the number 0.
    if (bytes[3] !== 0) return bytes;
    if (bytes[4] === PING) sent.push('ping');
    if (bytes[4] === PING && refusesPings) bytes[4] = 0;
    if (bytes[4] !== QUERY) return bytes;
    sent.push(/^\W*([A-Z]+(?: [A-Z]+\b)?)/.exec(String(bytes.subarray(5)))?.[1]);
    for (const [words, others] of changes)
      if (bytes.includes(words)) bytes.write(others.padEnd(words.length), bytes.indexOf(words));
    return bytes;
  }

  return {
    stream() {
      const socket = connect(port, '127.0.0.1').setNoDelay(true);
      const write = socket.write.bind(socket);
      // In the server's greeting, the thread's id follows the version.
      if (hasOwnIds) socket.once('data', (bytes) => bytes.writeUInt32LE(999_999, bytes.indexOf(0, 5) + 1));
      return socket.once('connect', () => (socket.write = (packet, done) => write(pass(packet), done)));
    },
    /** The pings, and the first words of the statements in capitals, since this was last called. */
    takeSent: () => sent.splice(0).filter(Boolean).join(', '),
    /** By default the words are misspelt, so that the server refuses them. Gives a function that ends this. */
    change(words, others = 'x') {
      changes.set(words, others);
      return () => changes.delete(words);
    },
    refusePings: () => void (refusesPings = true),
  };
}

/** A connection straight from the adapter, as a pool of another make would hold it. */
export async function connectionTo(options, link = {}) {
  const [adapter, broken] = [mysql2Adapter(options), vi.fn()];
  const db = await adapter.connect({ broken, signal: new AbortController().signal, ...link });
  onTestFinished(() => adapter.disconnect(db));
  return { adapter, db, broken };
}

/** Runs the statements in turn, whether or not they fail. */
export async function runAll(db, texts) {
  for (const text of texts) await db.query(text).catch(() => {});
}
