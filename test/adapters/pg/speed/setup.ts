import { onTestFinished, vi } from 'vitest';
import { behindView } from '../../../../src/views/index.js';

export * from '../../../integrations/pg-pool/setup.js';

/** The texts that a connection has prepared. The question itself is no statement that could be. */
export async function preparedOn(db) {
  const { rows } = await db.query('select statement from pg_prepared_statements order by 1; -- once');
  return rows.map(({ statement }) => statement);
}

export async function repeat(count, run) {
  let last;
  for (let index = 0; index < count; index++) last = await run(index);
  return last;
}

/** Has `writes` list each write to the socket of a client, as the letters of the messages in it. */
export function tapWrites(client, writes = []) {
  const { stream } = behindView(client).connection;
  const note = (buffers) => {
    const bytes = Buffer.concat(buffers);
    let letters = '';
    for (let at = 0; at < bytes.length; at += 1 + bytes.readInt32BE(at + 1))
      letters += String.fromCharCode(bytes[at]);
    writes.push(letters);
  };
  const { _write, _writev } = stream;
  stream._write = (chunk, ...rest) => (note([chunk]), _write.call(stream, chunk, ...rest));
  stream._writev = (chunks, done) => (
    note(chunks.map(({ chunk }) => chunk)),
    _writev.call(stream, chunks, done)
  );
  return writes;
}

export function warnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.filter(([, how]) => how?.type === 'LeaseholdWarning').map(([text]) => text);
}
