import pg from 'pg';
import { words } from '../../../adapters/shared/config/spelling.js';
import {
  checkSequelize,
  replacePool,
  type Borrowed,
  type Sequelize,
  type SequelizeInstance,
  type ServerConfig,
} from '../../drop-in/compat/sequelize.js';
import { Lending } from '../../drop-in/index.js';
import { beforeConnect } from '../connections.js';
import type { LeaseholdOptions } from '../options.js';
import { Pool } from '../pool.js';

interface Manager {
  getTypeParser: pg.CustomTypesConfig['getTypeParser'];
  /** The types that it has found on the server. Enums, ranges and extensions differ in each database. */
  nameOidMap: object;
  _refreshDynamicOIDs(client: pg.ClientBase): Promise<void>;
}

/** Those of `dialectOptions` that Sequelize gives to pg. */
const PASSED_ON = words(`application_name ssl client_encoding binary keepAlive statement_timeout query_timeout
  connectionTimeoutMillis idle_in_transaction_session_timeout lock_timeout options stream`);

function optionsOf({
  host,
  port,
  username,
  password,
  database,
  dialectOptions = {},
}: ServerConfig): pg.PoolConfig {
  const passedOn = Object.entries(dialectOptions).filter(([key]) => PASSED_ON.includes(key));
  return { host, port, user: username, password, database, ...Object.fromEntries(passedOn) };
}

/** Sequelize's own escaping counts on the first. */
function setUpOf(
  { keepDefaultTimezone, dialectOptions }: ServerConfig,
  options: Sequelize<Manager>['options'],
): string {
  const { timezone, clientMinMessages, standardConformingStrings } = options;
  const level = (dialectOptions?.clientMinMessages as string | undefined) || clientMinMessages || 'warning';
  const zone = pg.escapeLiteral(timezone);
  const statements = [
    standardConformingStrings !== false && 'SET standard_conforming_strings = on',
    clientMinMessages !== false &&
      level.toLowerCase() !== 'ignore' &&
      `SET client_min_messages = ${pg.escapeLiteral(level)}`,
    !keepDefaultTimezone &&
      `SET TIME ZONE ${/^[+-]?\d/.test(timezone) ? `INTERVAL ${zone} HOUR TO MINUTE` : zone}`,
  ];
  return statements.filter(Boolean).join('; ');
}

/**
 * Has Sequelize 6 borrow from a drop-in, and gives that drop-in. It is made from Sequelize's own settings: the
 * server, the pool's size and times, the type parsers, the time zone and the hooks around a connect.
 *
 * @param instance - One with the dialect `postgres`, which has not run a query yet.
 * @param leasehold - As the `leasehold` option of `Pool`.
 */
export function sequelizePool(instance: SequelizeInstance, leasehold?: LeaseholdOptions): Pool {
  const sequelize = checkSequelize<Manager>(instance, 'postgres', (manager) =>
    Boolean(manager.getTypeParser && manager.nameOidMap && manager._refreshDynamicOIDs),
  );
  const manager = sequelize.connectionManager;

  return replacePool(sequelize, (config, role) => {
    const { max, min, idle, acquire, maxUses } = config.pool;
    const pool = new Pool({
      ...{ max, min, maxUses, idleTimeoutMillis: idle || 1, connectionTimeoutMillis: acquire },
      ...optionsOf(config),
      types: { getTypeParser: manager.getTypeParser.bind(manager) },
      leasehold: { role, ...leasehold },
      // eslint-disable-next-line @typescript-eslint/no-misused-promises -- the pool awaits it, whatever pg's type says
      async onConnect(client) {
        await client.query(setUpOf(config, sequelize.options));
        if (Object.keys(manager.nameOidMap).length === 0) await manager._refreshDynamicOIDs(client);
        await sequelize.runHooks('afterConnect', client, config);
      },
    });
    pool.leasehold.checkoutTimeoutMs = acquire;
    beforeConnect.set(pool, async () => {
      await sequelize.runHooks('beforeConnect', config);
      Object.assign(pool.options, optionsOf(config));
    });
    async function borrow(): Promise<Borrowed> {
      const connection = await pool.connect();
      return { connection, release: () => connection.release(), destroy: () => connection.release(true) };
    }
    return { dropIn: pool, lending: Lending.of(pool.leasehold), borrow };
  });
}
