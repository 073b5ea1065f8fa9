import type pg from 'pg';
import { cancelKey, protocolOf, socketOf } from '../driver.js';
import { queryClassOf } from '../plain-query.js';
import { callUntraced } from '../untraced.js';

/** What lies between a client and its server, as far as prepared statements are concerned. */
export type Route = 'direct' | 'tracking pooler' | 'blind pooler';

const NAME = 'leasehold_probe';

/**
 * A pooler makes up the process id that it tells a client. One that keeps track of prepared statements also gives
 * them names of its own. The answer is a count of rows, which no type parser can change.
 */
export function findRoute(client: pg.Client): Promise<Route> {
  const [processId] = cancelKey(client);
  const text = `SELECT FROM (SELECT UNION ALL SELECT FROM pg_catalog.pg_prepared_statements WHERE name = '${NAME}') AS signs
    WHERE pg_catalog.pg_backend_pid() <> ${Number(processId)}`;
  const routes: Route[] = ['direct', 'tracking pooler', 'blind pooler'];
  return new Promise((resolve, reject) => {
    const query = new (queryClassOf(client))(text, (error, result) => {
      if (!error) resolve(routes[result.rowCount!]!);
      else if ('severity' in error && error.severity === 'ERROR') resolve('blind pooler');
      else reject(error);
    });
    // One request, so that a pooler has no chance to leave the statement on a shared session.
    query.submit = () => {
      const [protocol, socket] = [protocolOf(client), socketOf(client)];
      socket.cork?.();
      protocol.parse({ name: NAME, text });
      protocol.bind({ statement: NAME });
      protocol.execute();
      protocol.close({ type: 'S', name: NAME });
      protocol.sync();
      socket.uncork?.();
    };
    callUntraced(client, 'query', query);
  });
}
