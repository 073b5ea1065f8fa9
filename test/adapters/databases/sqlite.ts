import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { reportMissing } from '../../support/server-process.js';

const require = createRequire(import.meta.url);

/** better-sqlite3 has to be compiled, and for one version of Node. */
function loadBetterSqlite() {
  try {
    const Database = require('better-sqlite3');
    new Database().close();
    return Database;
  } catch (error) {
    // A second Node, there for node:sqlite, cannot load what was compiled for the first.
    if (/NODE_MODULE_VERSION/.test(error.message) && process.getBuiltinModule('node:sqlite')) {
      process.stderr.write('Skipping better-sqlite3, which was compiled for another version of Node.\n');
    } else
      reportMissing(
        'better-sqlite3',
        'npm install --no-save better-sqlite3@12, which may need a C++ compiler',
      );
  }
}

/** Nothing that can be installed gives an older Node this module, so its absence is never a failure. */
function loadNodeSqlite() {
  const found = process.getBuiltinModule('node:sqlite');
  if (!found)
    process.stderr.write('Skipping node:sqlite. To get it: run these tests on Node 22.13 or later.\n');
  return found?.DatabaseSync;
}

export const one = (db, sql) => Object.values(db.prepare(sql).all()[0])[0];

function sqlite(name, Database) {
  const read = (db) =>
    db
      .prepare('select name from items order by name')
      .all()
      .map((row) => row.name);
  return {
    name,
    Database,
    hasTransactions: true,

    start() {
      const folder = mkdtempSync(join(tmpdir(), 'leasehold-sqlite-'));
      const file = join(folder, 'app.db');
      const outside = new Database(file);
      outside.exec(
        'create table items (name text primary key); pragma busy_timeout = 0; pragma synchronous = off',
      );
      let opened = 0;
      const open = (setUp) => {
        const db = new Database(file);
        db.exec(
          `pragma cache_size = 0; pragma synchronous = off; pragma analysis_limit = ${++opened}; ${setUp}`,
        );
        return db;
      };
      return {
        folder,
        file,
        /** Another connection, which fails at once if it meets a lock. */
        outside,
        adapter: (options?, setUp = '') => sqliteAdapter(() => open(setUp), options),
        clear: () => outside.exec('delete from items'),
        stored: () => read(outside),
        stop() {
          outside.close();
          rmSync(folder, { recursive: true });
        },
      };
    },

    add: async (db, item) => db.prepare('insert into items values (?)').run(item),
    sqlMethod: 'exec',
    addThroughProxy: (db, item) => db.exec(`insert into items values ('${item}')`),
    read: async (db) => read(db),
    begin: (db) => db.exec('begin'),
    rollBack: (db) => db.exec('rollback'),
    commit: (db) => db.exec('commit'),
    loseTransaction(db) {
      try {
        db.exec(`insert or rollback into items values ('twin'), ('twin')`);
      } catch {
        // Swallowed, as a careless borrower would.
      }
    },
    fail: (db) => db.exec('select * from missing'),
    failWith: (db, value) => db.exec(`select '${value}' from missing`),
    shown: { add: 'insert into items values (?)', fail: 'select ? from missing' },
    // SQLite has no connection ids, so each is given a number in a setting that does not matter here.
    idOf: (db) => one(db, 'pragma analysis_limit'),
    setSetting: (db, value) => db.exec(`pragma cache_size = ${value}`),
    getSetting: (db) => one(db, 'pragma cache_size'),
  };
}

export const sqliteDrivers = [
  sqlite('libsql', require('libsql')),
  sqlite('better-sqlite3', loadBetterSqlite()),
  sqlite('node:sqlite', loadNodeSqlite()),
];
