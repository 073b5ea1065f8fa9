import pg from 'pg';
import { forgetPrepared, preparedTexts, protocolOf } from '../../../adapters/pg/driver.js';
import { attach, behindView } from '../../../views/index.js';

/** The statements that are to be closed when their client next prepares one. */
const evictions = new WeakMap<pg.Client, string[]>();

function evictionsOf(client: pg.Client): string[] {
  if (!evictions.has(client)) {
    const protocol = protocolOf(client);
    const parse = protocol.parse.bind(protocol);
    protocol.parse = (message) => {
      for (const name of evictionsOf(client).splice(0)) protocol.close({ type: 'S', name });
      parse(message);
    };
    evictions.set(client, []);
  }
  return evictions.get(client)!;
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
  attach(released, 'escapeIdentifier', pg.escapeIdentifier);
  attach(released, 'query', (...args: unknown[]) => {
    const [text] = args;
    const name = args.length === 1 && typeof text === 'string' && /^deallocate "([^"]+)"$/.exec(text)?.[1];
    if (!name || !Object.hasOwn(preparedTexts(client), name)) return Reflect.apply(refuse, released, args);
    forgetPrepared(client, name);
    evictionsOf(client).push(name);
    return Promise.resolve({ command: 'DEALLOCATE', rowCount: null, rows: [], fields: [] });
  });
}
