import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Sqlite from 'libsql';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { createPool, type Adapter, type Registry } from '../../../src/index.js';
import { pgAdapter, Pool as DropIn, routingPool } from '../../../src/integrations/pg-pool/index.js';
import { startMariadb } from '../../support/mariadb.js';
import { startPostgres } from '../../support/postgres.js';
import { play } from './play.js';
import { SHARDS, type Fault, type Program, type Setup, type Shard } from './program.js';
import { Record } from './record.js';
import { forEachShard, SELECT, type Stage } from './stage.js';

/** What a deadlocked program costs. A wait that runs out is never held against the pool here. */
const CHECKOUT_TIMEOUT_MS = 100;
const ROOMY = 8;
const CREATE = 'CREATE TABLE ledger (id integer PRIMARY KEY)';

/** Each row notes its settings. A sequence arms a fault, because it is no part of any transaction. */
const ON_POSTGRES = `
  ALTER TABLE ledger ADD a text DEFAULT current_setting('app.a', true), ADD b text DEFAULT current_setting('app.b', true);
  CREATE SEQUENCE fault_at_insert; CREATE SEQUENCE fault_at_commit;
  CREATE FUNCTION suffer() RETURNS trigger LANGUAGE plpgsql AS $$
    DECLARE armed int := coalesce(pg_sequence_last_value(TG_ARGV[0]::regclass), 1);
    BEGIN
      IF armed = 1 THEN RETURN NEW; END IF;
      PERFORM setval(TG_ARGV[0], 1);
      RAISE 'A fault.' USING ERRCODE = CASE armed WHEN 2 THEN 'P0001' ELSE '40001' END;
    END $$;
  CREATE TRIGGER at_insert BEFORE INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION suffer('fault_at_insert');
  CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON ledger INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION suffer('fault_at_commit')`;
const DISARM = "SELECT setval('fault_at_insert', 1), setval('fault_at_commit', 1)";

type Driver<Db> = Omit<Stage<Db>, 'isTimeVirtual' | 'nextRow' | 'isDatabaseError'> & { clear?(): unknown };

/** A throwaway server, with a database for each shard. */
export interface Server {
  run(program: Program): Promise<Record>;
  stop(): Promise<void>;
}

const nameOf = (shard: Shard) => `ledger_${shard}`;
const idsOf = (rows: unknown) => (rows as { id: number }[]).map(({ id }) => id);
const poolOf = <Db>({ size = ROOMY, unfenced }: Setup, shard: Shard, adapter: Adapter<Db>) =>
  createPool({
    size,
    shard,
    checkoutTimeoutMs: CHECKOUT_TIMEOUT_MS,
    adapter: { ...adapter, fenced: !unfenced },
  });

function serverOf<Db>(
  driverFor: (setup: Setup, program: Program) => Driver<Db>,
  stop: Server['stop'],
): Server {
  let rows = 0;
  return {
    stop,
    async run(program) {
      // The rest of a setup says which kind of server to simulate.
      const { size, pinned, unfenced } = program.setup ?? {};
      const driver = driverFor({ size, pinned, unfenced }, program);
      await driver.clear?.();
      const stage: Stage<Db> = {
        ...driver,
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
    await outside[shard].query(`${CREATE}; ${ON_POSTGRES}`);
  }
  const rowsSeenBy = async (db: pg.Client) => idsOf((await db.query(SELECT)).rows);

  function poolsOf(setup: Setup, program: Program) {
    if (setup.unfenced || !/drop-in|joins/.test(JSON.stringify(program)))
      return { pools: forEachShard((shard) => poolOf(setup, shard, pgAdapter(loginOf(shard)))) };
    const dropIns = forEachShard(
      (shard) => new DropIn({ ...loginOf(shard), max: setup.size ?? ROOMY, leasehold: { shard } }),
    );
    // Not connectionTimeoutMillis, which on a busy machine would fail the connects too.
    for (const { leasehold } of Object.values(dropIns)) leasehold.checkoutTimeoutMs = CHECKOUT_TIMEOUT_MS;
    let routing: ReturnType<typeof routingPool> | undefined;
    return {
      pools: forEachShard((shard) => dropIns[shard].leasehold),
      entries: Object.values(dropIns),
      dropIn(shard: Shard | undefined, registry: Registry<unknown>) {
        const pool = shard ? dropIns[shard] : (routing ??= routingPool(registry));
        return {
          query: (sql: string) => pool.query(sql),
          connect: () => pool.connect().then((db) => ({ db, release: () => db.release() })),
          transaction: pool.transaction.bind(pool),
          withSettings: pool.withSettings.bind(pool),
        };
      },
    };
  }

  /** The triggers raise errors and conflicts. Any other fault ends the connection. */
  function inflict({ kind, at }: Fault, shard: Shard, id: unknown) {
    if ((kind === 'error' || kind === 'conflict') && (at === 'INSERT' || at === 'COMMIT'))
      return outside[shard].query('SELECT setval($1, $2)', [`fault_at_${at}`, kind === 'error' ? 2 : 3]);
    return id && server.query('SELECT pg_terminate_backend($1)', [id]);
  }

  return serverOf<pg.Client>(
    (setup, program) => ({
      setup,
      ...poolsOf(setup, program),
      connectionOf: (db) => Reflect.get(db, 'processID'),
      send: (db, sql) => db.query(sql),
      sendThen: (db, sql, callback) => db.query(sql, callback),
      listen: (db, sql, listener) => void db.query(new pg.Query(sql)).on('error', ignore).on('row', listener),
      inflict,
      clear: () => Promise.all(SHARDS.map((shard) => outside[shard].query(DISARM))),

      async settingsOfRows(shard) {
        const { rows } = await outside[shard].query('SELECT * FROM ledger');
        return new Map(rows.map(({ id, a, b }) => [id, { a: a ?? '', b: b ?? '' }]));
      },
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
      pools: forEachShard((shard) => poolOf(setup, shard, adapterOf(shard))),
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
    ({ pinned, unfenced }) => {
      // With more, a write beside a transaction would block the thread on SQLite's lock.
      const setup: Setup = { size: 1, pinned, unfenced, driver: 'synchronous' };
      const adapterOf = (shard: Shard) => sqliteAdapter(() => open(shard));
      return {
        setup,
        pools: forEachShard((shard) => poolOf(setup, shard, adapterOf(shard))),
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
