import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Adapter } from 'leasehold';
import { pgAdapter } from 'leasehold/pg';
import { sqliteAdapter } from 'leasehold/sqlite';
import { startPostgres } from '../test/support/postgres.js';
import { findBinary } from '../test/support/programs.js';
import type { Db, Dialect } from './sql.js';

export interface Database {
  readonly dialect: Dialect;
  readonly adapter: Adapter<Db>;
  /** PostgreSQL's. */
  readonly url?: string;
  /** Deletes a throwaway database. The user's own has no such member. */
  readonly remove?: () => unknown;
}

async function throwawaySqlite(): Promise<Database> {
  const { default: Sqlite } = await import('libsql');
  const folder = mkdtempSync(join(tmpdir(), 'leasehold-sqlite-'));
  const open = () => {
    const db = new Sqlite(join(folder, 'example.db'));
    db.exec('pragma journal_mode = wal; pragma synchronous = off');
    // As much of pg's `query` as the examples use.
    const query = async <Row>(sql: string, values: unknown[] = []): Promise<{ rows: Row[] }> => ({
      rows: db.prepare(sql.replace(/\$(?=\d)/g, '?')).all(values) as Row[],
    });
    return Object.assign(db, { query });
  };
  const remove = (): void => rmSync(folder, { recursive: true, force: true });
  return { dialect: 'sqlite', adapter: sqliteAdapter(open), remove };
}

/** The database at `url`, else a throwaway PostgreSQL if one is installed, else an embedded SQLite. */
export async function openDatabase(url: string | undefined): Promise<Database> {
  if (url) {
    console.log('Using the PostgreSQL at DATABASE_URL.');
    return { dialect: 'postgres', url, adapter: pgAdapter(url) };
  }
  if (findBinary('postgres')) {
    console.log('Starting a throwaway PostgreSQL.');
    const server = await startPostgres();
    return { dialect: 'postgres', url: server.url, adapter: pgAdapter(server.url), remove: server.stop };
  }
  console.log('Using an embedded SQLite. For a real server, install PostgreSQL or set DATABASE_URL.');
  return throwawaySqlite();
}
