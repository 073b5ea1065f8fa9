import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Sqlite from 'libsql';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { createPool } from '../../../src/index.js';
import { pgAdapter, Pool as DropIn } from '../../../src/integrations/pg-pool/index.js';
import { startMariadb } from '../../support/mariadb.js';
import { startPostgres } from '../../support/postgres.js';
import { play } from './play.js';
import { SHARDS, type Program, type Setup, type Shard } from './program.js';
import { Record } from './record.js';
import { forEachShard, SELECT, type Stage } from './stage.js';

/** What a deadlocked program costs. A wait that runs out is never held against the pool here. */
const CHECKOUT_TIMEOUT_MS = 100;
const ROOMY = 8;
const CREATE = 'CREATE TABLE ledger (id integer PRIMARY KEY)';

type Driver<Db> = Omit<Stage<Db>, 'isTimeVirtual' | 'nextRow' | 'isDatabaseError'>;

/** A throwaway server, with a database for each shard. */
export interface Server {
  run(program: Program): Promise<Record>;
  stop(): Promise<void>;
}

const nameOf = (shard: Shard) => `ledger_${shard}`;
const idsOf = (rows: unknown) => (rows as { id: number }[]).map(({ id }) => id);
const optionsOf = ({ size = ROOMY }: Setup, shard: Shard) => ({
  size,
  shard,
  checkoutTimeoutMs: CHECKOUT_TIMEOUT_MS,
});

function serverOf<Db>(
  driverFor: (setup: Setup, program: Program) => Driver<Db>,
  stop: Server['stop'],
): Server {
  let rows = 0;
  return {
    stop,
    async run(program) {
      const { size, pinned } = program.setup ?? {};
      const stage: Stage<Db> = {
        ...driverFor({ size, pinned }, program),
        isTimeVirtual: false,
        nextRow: () => ++rows,
        isDatabaseError: (error) => error instanceof Error && !(error instanceof TypeError),
      };
      // However busy the machine, the program finds a connection open.
      (await stage.pools.default.checkout({ timeoutMs: Infinity })).release();
      const record = new Record();
      await play(program, stage as Stage, record);
      return record;
    },
  };
}

export async function postgres(): Promise<Server> {
  const server = await startPostgres();
  const loginOf = (shard: Shard) => ({ ...server.options, database: nameOf(shard) });
  const outside = forEachShard((shard) => new pg.Client(loginOf(shard)));
  for (const shard of SHARDS) {
    await server.query(`CREATE DATABASE ${nameOf(shard)}`);
    await outside[shard].connect();
    await outside[shard].query(CREATE);
  }
  const rowsSeenBy = async (db: pg.Client) => idsOf((await db.query(SELECT)).rows);

  function poolsOf(setup: Setup, program: Program) {
    if (!JSON.stringify(program).includes('drop-in')) {
      return {
        pools: forEachShard((shard) =>
          createPool({ ...optionsOf(setup, shard), adapter: pgAdapter(loginOf(shard)) }),
        ),
      };
    }
    const limits = { max: setup.size ?? ROOMY, connectionTimeoutMillis: CHECKOUT_TIMEOUT_MS };
    const dropIns = forEachShard(
      (shard) => new DropIn({ ...loginOf(shard), ...limits, leasehold: { shard } }),
    );
    return {
      pools: forEachShard((shard) => dropIns[shard].leasehold),
      dropIn: (shard: Shard, sql: string) => dropIns[shard].query(sql),
    };
  }

  return serverOf<pg.Client>(
    (setup, program) => ({
      setup,
      ...poolsOf(setup, program),
      connectionOf: (db) => Reflect.get(db, 'processID'),
      send: (db, sql) => db.query(sql),
      sendThen: (db, sql, callback) => db.query(sql, callback),
      listen: (db, sql, listener) => void db.query(new pg.Query(sql)).on('error', ignore).on('row', listener),
      inflict: (_, __, id) => id && server.query('SELECT pg_terminate_backend($1)', [id]),
      rowsSeenBy,
      committedRows: (shard) => rowsSeenBy(outside[shard]),
    }),
    async () => {
      for (const shard of SHARDS) await outside[shard].end();
      await server.stop();
    },
  );
}

export async function mariadb(): Promise<Server> {
  const server = await startMariadb();
  for (const name of SHARDS.map(nameOf)) {
    await server.admin(`CREATE DATABASE ${name}; GRANT ALL ON ${name}.* TO app; USE ${name}; ${CREATE}`);
  }
  const outside = await mysql.createConnection(server.options);
  const adapterOf = (shard: Shard) => mysql2Adapter({ ...server.options, database: nameOf(shard) });
  const inner = (db: mysql.Connection) => Reflect.get(db, 'connection');

  return serverOf<mysql.Connection>(
    (setup) => ({
      setup,
      pools: forEachShard((shard) => createPool({ ...optionsOf(setup, shard), adapter: adapterOf(shard) })),
      connectionOf: (db) => db.threadId,
      send: (db, sql) => db.query(sql),
      // Only the inner connection takes callbacks, and `proxy()` has none.
      sendThen: (db, sql, callback) =>
        'connection' in db ? inner(db).query(sql, callback) : db.query(sql).then(() => callback(null)),
      listen: (db, sql, listener) => void inner(db).query(sql).on('error', ignore).on('result', listener),
      inflict: (_, __, id) => id && outside.query('KILL ?', [id]).catch(ignore),
      rowsSeenBy: async (db) => idsOf((await db.query(SELECT))[0]),
      committedRows: async (shard) =>
        idsOf((await outside.query(`SELECT id FROM ${nameOf(shard)}.ledger`))[0]),
    }),
    async () => {
      await outside.end();
      await server.stop();
    },
  );
}

export async function sqlite(): Promise<Server> {
  const folder = mkdtempSync(join(tmpdir(), 'leasehold-ledger-'));
  const open = (shard: Shard) => {
    const db = new Sqlite(join(folder, nameOf(shard)));
    db.exec('PRAGMA synchronous = off');
    return db;
  };
  const outside = forEachShard(open);
  for (const shard of SHARDS) outside[shard].exec(CREATE);
  const rowsSeenBy = async (db: Sqlite.Database) => idsOf(db.prepare(SELECT).all());

  return serverOf<Sqlite.Database>(
    ({ pinned }) => {
      // With more, a write beside a transaction would block the thread on SQLite's lock.
      const setup: Setup = { size: 1, pinned, driver: 'synchronous' };
      const adapterOf = (shard: Shard) => sqliteAdapter(() => open(shard));
      return {
        setup,
        pools: forEachShard((shard) => createPool({ ...optionsOf(setup, shard), adapter: adapterOf(shard) })),
        connectionOf: () => 'the only one',
        send: (db, sql) => db.exec(sql),
        inflict: ignore,
        rowsSeenBy,
        committedRows: (shard) => rowsSeenBy(outside[shard]),
      };
    },
    async () => {
      for (const shard of SHARDS) outside[shard].close();
      rmSync(folder, { recursive: true, force: true });
    },
  );
}

function ignore() {}
