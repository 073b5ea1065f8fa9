import pg from 'pg';
import { evictNamed } from '../../../adapters/pg/for-drop-in.js';
import { SqlReader } from '../../../sql/reader.js';
import { attach, behindView } from '../../../views/index.js';

/** The name in `deallocate "name"`, if that is the whole text. */
function deallocatedBy(text: string): string | undefined {
  const reader = new SqlReader(text, 'postgres');
  if (!reader.nextStatement() || !reader.take('DEALLOCATE') || reader.kind !== 'name') return undefined;
  const name = text.slice(reader.start + 1, reader.end - 1);
  return reader.next() || reader.nextStatement() ? undefined : name;
}

/**
 * PostGraphile keeps a statement cache on the connection, which deallocates through the client of its first borrow.
 * That released client still sends nothing. Its `deallocate` drops the statement from pg's own cache, which prepares
 * it again for whoever needs it, and the pool closes it on the server along with a later query.
 */
export function acceptEvictions(released: pg.PoolClient): void {
  const client = behindView(released);
  if (!('_graphilePreparedStatementCache' in client.connection)) return;
  const refuse = Reflect.get(released, 'query') as (...args: unknown[]) => unknown;
  const query = (...args: unknown[]): unknown => {
    const [text] = args;
    const name = args.length === 1 && typeof text === 'string' && deallocatedBy(text);
    if (!name || !evictNamed(client, name)) return Reflect.apply(refuse, released, args);
    return Promise.resolve({ command: 'DEALLOCATE', rowCount: null, rows: [], fields: [] });
  };
  attach(released, { query, escapeIdentifier: pg.escapeIdentifier });
}
