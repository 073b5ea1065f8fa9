import pg from 'pg';
import { onTestFinished, vi } from 'vitest';
import { behindView } from '../../../src/views/index.js';
import { server } from './setup.js';

/** Listens to what a client writes. Each way to look gives what has been written since the last look. */
export function tap(db) {
  const socket = behindView(db).connection.stream;
  const { write } = socket;
  const chunks = [];
  socket.write = (chunk, ...rest) => (chunks.push(Buffer.from(chunk)), write.call(socket, chunk, ...rest));

  function messages() {
    const bytes = Buffer.concat(chunks.splice(0));
    const found = [];
    for (let at = 0, end; at < bytes.length; at = end) {
      end = at + 1 + bytes.readInt32BE(at + 1);
      found.push([String.fromCharCode(bytes[at]), ...bytes.toString('utf8', at + 5, end).split('\0')]);
    }
    return found;
  }

  /** The statements of each round trip. One that makes settings shows as the number that it makes. */
  function requests() {
    const found = [];
    let texts = [];
    for (const [letter, first, second] of messages()) {
      if (letter === 'Q') texts.push(first);
      if (letter === 'P') {
        const made = second.split('pg_catalog.set_config').length - 1;
        texts.push(made > 0 ? `set ${made}` : second.trim());
      }
      if (letter !== 'Q' && letter !== 'S') continue;
      found.push(texts.join(' | '));
      texts = [];
    }
    return found;
  }

  const letters = () => messages().reduce((all, [letter]) => all + letter, '');
  return { messages, requests, letters };
}

/** A query object of the borrower's own. It lists what it is told, and `over` gives that list at its end. */
export function handMade(submit, members = {}) {
  const heard = [];
  let end;
  const query = {
    heard,
    over: new Promise((resolve) => (end = () => resolve(heard))),
    submit: (connection) => submit((query.connection = connection)),
    handleRowDescription: () => heard.push('columns'),
    handleDataRow: ({ fields }) => heard.push(fields),
    handleCommandComplete: ({ text }) => heard.push(text),
    handleEmptyQuery: () => heard.push('empty'),
    handlePortalSuspended: () => heard.push('suspended'),
    handleCopyInResponse: () => heard.push('copy in'),
    handleCopyData: ({ chunk }) => heard.push(String(chunk)),
    handleError: (error) => end(heard.push(error)),
    handleReadyForQuery: () => end(heard.push('end')),
    ...members,
  };
  return query;
}

/** From now on a timeout passes only when `pass` says so. */
export function stopTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  return async function pass(ms) {
    vi.advanceTimersByTime(ms);
    for (let turn = 0; turn < 2; turn++) await new Promise(setImmediate);
  };
}

/** Runs a statement that takes a lock in a transaction of its own, and gives the function that ends that. */
export async function lockWith(text) {
  const client = new pg.Client(server.options);
  await client.connect();
  onTestFinished(() => client.end());
  await client.query(`begin; ${text}`);
  return () => client.query('rollback');
}

/** Shows how a promise stands: `outcome` is absent until it settles. */
export function watch(promise) {
  const watched = { outcome: undefined, settled: undefined };
  const note = (outcome) => (watched.outcome = outcome ?? 'done');
  watched.settled = promise.then(note, note);
  return watched;
}
