import { describe, expect, it } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { hasServer } from '../../support/server-process.js';
import { mysqlKind } from '../databases/mysql.js';
import { failureOf, poolOf, useDatabase } from '../support.js';

describe.runIf(hasServer('mysqld'))("mysql2Adapter on Oracle's MySQL", () => {
  const server = useDatabase(mysqlKind('mysqld'));

  it.each([
    ['a changed password', 'changed', `alter user changed identified by 'new-secret'`, {}],
    [
      'an account blocked for failed logins',
      'blocked',
      `alter user blocked identified by 'new-secret' failed_login_attempts 1 password_lock_time 1`,
      { allowPublicKeyRetrieval: true },
    ],
    [
      'a login plugin that is not loaded',
      'legacy',
      `update mysql.user set plugin = 'not_loaded' where user = 'legacy'; flush privileges`,
      { allowPublicKeyRetrieval: true },
    ],
  ])('gives up at once on %s', async (_, user, change, options) => {
    await server.addUser(user, 'old-secret');
    const adapter = mysql2Adapter({ ...server.options, user, password: 'old-secret', ...options });
    const pool = poolOf(adapter, { checkoutTimeoutMs: 10_000 });
    await pool.ready();
    await pool.disconnect();
    await server.admin(change);
    const error = await failureOf(() => pool.checkout());
    expect([error.name, adapter.isPermanent(error)], error.message).toEqual(['Error', true]);
  });
});
