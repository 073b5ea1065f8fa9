import type { Connection } from 'mysql2/promise';
import { comesToRest, isAtRest } from '../../adapters/mysql2/for-drop-in.js';
import { realClearTimeout, realSetTimeout } from '../../runtime/real-timers.js';
import { letQueriesFinish, type Lending } from '../drop-in/index.js';
import type { Promised } from './driver.js';

/** For what a borrower left running at its release. Gives false if that is to be cancelled. */
export async function finishQueries(connection: Promised, { watch }: Lending<Connection>): Promise<boolean> {
  // A paused connection's stream has lost its reader.
  if (isAtRest(connection) || connection.connection._paused) return true;
  let areOver = false;
  const over = comesToRest(connection).then(() => (areOver = true));
  const end = (withinMs?: number): Promise<boolean> => {
    if (withinMs === undefined) return over;
    return new Promise((resolve) => {
      const timer = realSetTimeout(resolve, withinMs, false);
      void over.then(resolve).then(() => realClearTimeout(timer));
    });
  };
  // mysql2's `end` lets them finish too.
  return (await letQueriesFinish({ areOver: () => areOver, end }, watch)) || (watch.isClosing && over);
}
