import { pragma, rows, type SqliteDatabase } from './driver.js';
import type { Sql } from './statements.js';

/** SQLite counts the changes to its temporary schema. Neither question needs a lock on the file. */
function schemaOf(db: SqliteDatabase): string {
  const attached = rows(db, 'PRAGMA database_list').filter(([place]) => Number(place) > 1);
  return [pragma(db, 'temp.schema_version'), ...attached.map(String)].join('\n');
}

/** For `resetSession: 'auto'`: whether the session may differ from the one that `onConnect` left. */
export class Changes {
  arePossible = false;
  readonly #db: SqliteDatabase;
  readonly #schema: string;
  /** Any write may leave rows in a temporary table that `onConnect` made. */
  readonly #hasOwnTables: boolean;

  /** The session as it stands now counts as clean. */
  constructor(db: SqliteDatabase) {
    this.#db = db;
    this.#schema = schemaOf(db);
    this.#hasOwnTables =
      !this.#schema.startsWith('0') &&
      rows(db, "SELECT 1 FROM sqlite_temp_master WHERE type = 'table'").length > 0;
  }

  /** Takes a text that has been run or prepared, with or without an error. */
  note(sql: Sql): void {
    if (this.arePossible || sql.reach === 'nothing') return;
    try {
      this.arePossible =
        sql.reach === 'session' ||
        this.#hasOwnTables ||
        (sql.reach === 'schema' && schemaOf(this.#db) !== this.#schema);
    } catch {
      // The database cannot be asked now, so it may have changed.
      this.arePossible = true;
    }
  }
}
