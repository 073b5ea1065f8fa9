import { pragma, rows, type SqliteDatabase } from './driver.js';

/** The settings of a connection that change what a statement does. */
const PRAGMAS = [
  'query_only',
  'foreign_keys',
  'ignore_check_constraints',
  'recursive_triggers',
  'reverse_unordered_selects',
  'legacy_alter_table',
  'trusted_schema',
  'busy_timeout',
  'cache_size',
];

const quote = (name: string): string => `"${name.replaceAll('"', '""')}"`;

/** For each temporary object and attached database, the statement that removes it. */
function removals(db: SqliteDatabase): string[] {
  const temporary = rows<{ type: string; name: string }>(
    db,
    "SELECT type, name FROM sqlite_temp_master WHERE name NOT GLOB 'sqlite_*'",
  );
  const attached = rows<{ name: string }>(db, 'SELECT name FROM pragma_database_list WHERE seq > 1');
  return [
    ...temporary.map(({ type, name }) => `DROP ${type} IF EXISTS temp.${quote(name)}`),
    ...attached.map(({ name }) => `DETACH ${quote(name)}`),
  ];
}

/** Notes the session as it stands, for a database that cannot be reopened. Gives the function that restores it. */
export function snapshot(db: SqliteDatabase): () => void {
  const settings = PRAGMAS.map((name) => `PRAGMA ${name} = ${pragma(db, name)}`);
  const kept = new Set(removals(db));
  return () => {
    const added = removals(db).filter((removal) => !kept.has(removal));
    db.exec(['PRAGMA query_only = 0', 'PRAGMA foreign_keys = 0', ...added, ...settings].join('; '));
  };
}
