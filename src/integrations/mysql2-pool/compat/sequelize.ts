import { EventEmitter } from 'node:events';
import { attach } from '../../../views/index.js';
import {
  checkSequelize,
  replacePool,
  type Borrowed,
  type SequelizeInstance,
  type ServerConfig,
} from '../../drop-in/compat/sequelize.js';
import type { Core, Fields } from '../driver.js';
import { settingsOf, type LeaseholdOptions } from '../options.js';
import { Pool } from '../pool.js';
import type * as types from '../types.js';

interface Manager {
  constructor: { _typecast?: (this: unknown, ...args: unknown[]) => unknown };
}

/** A server may have no table of named zones, so Sequelize gives it the zone's offset of today. */
function offsetOf(timeZone: string): string {
  if (!timeZone.includes('/')) return timeZone;
  const name = new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' }).format();
  return /[+-]\d\d:\d\d/.exec(name)?.[0] ?? '+00:00';
}

async function borrowFrom(pool: Pool): Promise<Borrowed> {
  const promised = await pool.promise().getConnection();
  const { connection } = promised;
  // Sequelize calls `setMaxListeners` on what these return, and a call that has to wait its turn returns nothing.
  for (const name of ['query', 'execute']) {
    const send = Reflect.get(connection, name) as (...args: unknown[]) => unknown;
    attach(connection, { [name]: (...args: unknown[]) => send(...args) ?? new EventEmitter() });
  }
  return { connection, release: () => connection.release(), destroy: () => promised.destroy() };
}

/**
 * Has Sequelize 6 borrow from a drop-in, and gives that drop-in. It is made from Sequelize's own settings: the
 * server, the pool's size and times, the type parsers, the time zone and the hooks around a connect.
 *
 * @param instance - One with the dialect `mysql`, which has not run a query yet.
 * @param leasehold - As the `leasehold` option of `createPool`.
 */
export function sequelizePool(instance: SequelizeInstance, leasehold?: LeaseholdOptions): types.Pool {
  const sequelize = checkSequelize<Manager>(instance, 'mysql', ({ constructor }) => !!constructor?._typecast);
  const manager = sequelize.connectionManager;
  const { timezone } = sequelize.options;
  const typeCast = manager.constructor._typecast!.bind(manager);
  const optionsOf = ({ host, port, username, password, database, dialectOptions }: ServerConfig): Fields => ({
    ...{ host, port, user: username, password, database, timezone, typeCast },
    // Sequelize tells an upsert's insert from its update by the count of rows that changed.
    ...{ flags: '-FOUND_ROWS', supportBigNumbers: true, bigNumberStrings: false },
    ...dialectOptions,
  });

  return replacePool(sequelize, (config, role) => {
    const { max, min, idle, acquire, maxUses } = config.pool;
    const defaults = { role, checkoutTimeoutMs: acquire, idleTimeoutMs: idle || 1, maxUses };
    const pool = new Pool({
      ...settingsOf({ ...optionsOf(config), connectionLimit: max, leasehold }, defaults),
      // No wipe may leave a session without its time zone.
      setsUpAgain: true,
      connectionOptions: () => sequelize.runHooks('beforeConnect', config).then(() => optionsOf(config)),
      async onConnect(core: Core) {
        if (!config.keepDefaultTimezone)
          await core.promise().query('SET time_zone = ?', [offsetOf(timezone)]);
        await sequelize.runHooks('afterConnect', core, config);
      },
    });
    pool._lending().watch.keepIdle(min);
    return {
      dropIn: pool as unknown as types.Pool,
      lending: pool._lending(),
      borrow: () => borrowFrom(pool),
    };
  });
}
