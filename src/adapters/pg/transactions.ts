import type pg from 'pg';
import type { Transactions } from '../../runtime/adapter.js';
import { behindView } from '../../views/index.js';
import { alreadyBegunError } from '../shared/already-begun.js';
import { isAtRest } from './driver.js';
import { sessionOf } from './session.js';

const IN_FAILED_TRANSACTION = '25P02';

export const transactions: Transactions<pg.Client> = {
  async begin(client, { isolation, readOnly }) {
    const level = isolation === undefined ? '' : ` ISOLATION LEVEL ${isolation.toUpperCase()}`;
    const access = readOnly === undefined ? '' : readOnly ? ' READ ONLY' : ' READ WRITE';
    const session = sessionOf(behindView(client));
    // What is still unanswered may begin or end a transaction.
    if (session && !isAtRest(session.client)) await client.query('-- wait');
    if (session?.inTransaction) throw alreadyBegunError();
    await client.query(`BEGIN${level}${access}`);
    if (session) session.rolledBack = false;
  },

  // COMMIT never fails for want of a transaction: it answers ROLLBACK to a failed one, and COMMIT to none.
  async commit(client) {
    const { command } = await client.query('COMMIT');
    return command === 'COMMIT' && !sessionOf(behindView(client))?.rolledBack;
  },

  rollback: (client) => client.query('ROLLBACK'),

  savepoint: (client, name) => client.query(`SAVEPOINT ${name}`),

  async releaseSavepoint(client, name) {
    try {
      return await client.query(`RELEASE SAVEPOINT ${name}`);
    } catch (error) {
      if ((error as pg.DatabaseError).code === IN_FAILED_TRANSACTION) return false;
      throw error;
    }
  },

  rollbackToSavepoint: (client, name) =>
    client.query(`ROLLBACK TO SAVEPOINT ${name}; RELEASE SAVEPOINT ${name}`),
};
