import type pg from 'pg';
import { cancelKey, type Protocol } from '../driver.js';
import type { Queue } from '../requests/queue.js';
import { ownRequest } from '../requests/request.js';

/** What lies between a client and its server, as far as prepared statements are concerned. */
export type Route = 'direct' | 'tracking pooler' | 'blind pooler';

const NAME = 'leasehold_probe';

/**
 * A pooler makes up the process id that it tells a client. One that keeps track of prepared statements also gives
 * them names of its own. The answer is a count of rows.
 */
export function findRoute(queue: Queue): Promise<Route> {
  const { client } = queue;
  const [processId] = cancelKey(client);
  const text = `SELECT FROM (SELECT UNION ALL SELECT FROM pg_catalog.pg_prepared_statements WHERE name = '${NAME}') AS signs
    WHERE pg_catalog.pg_backend_pid() <> ${Number(processId)}`;
  const routes: Route[] = ['direct', 'tracking pooler', 'blind pooler'];
  return new Promise((resolve, reject) => {
    const request = ownRequest(client, text, 'upkeep', (error, result) => {
      queue.session.named.forgetAll();
      if (!error) resolve(routes[result.rowCount!]!);
      else if ((error as pg.DatabaseError).severity === 'ERROR') resolve('blind pooler');
      else reject(error);
    });
    request.sendsItself = true;
    // One request, so that a pooler has no chance to leave the statement on a shared session.
    request.query.submit = (connection) => {
      const protocol = connection as unknown as Protocol;
      connection.stream.cork?.();
      protocol.parse({ name: NAME, text });
      protocol.bind({ statement: NAME });
      protocol.execute();
      protocol.close({ type: 'S', name: NAME });
      protocol.sync();
      connection.stream.uncork?.();
    };
    queue.add(request);
  });
}
