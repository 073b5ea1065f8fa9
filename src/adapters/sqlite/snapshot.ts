import { exec, pragma, rows, valueOf, type SqliteDatabase } from './driver.js';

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
  'analysis_limit',
  'automatic_index',
  'cache_spill',
  'cell_size_check',
  'count_changes',
  'full_column_names',
  'short_column_names',
  'journal_mode',
  'max_page_count',
  'secure_delete',
  'writable_schema',
];

const quote = (name: string): string => `"${name.replaceAll('"', '""')}"`;

/** For each temporary object and attached database, the statement that removes it. */
function removals(db: SqliteDatabase): string[] {
  const temporary = rows<[type: string, name: string]>(
    db,
    "SELECT type, name FROM sqlite_temp_master WHERE name NOT GLOB 'sqlite_*'",
  );
  const attached = rows<[name: string]>(db, 'SELECT name FROM pragma_database_list WHERE seq > 1');
  return [
    ...temporary.map(([type, name]) => `DROP ${type} IF EXISTS temp.${quote(name)}`),
    ...attached.map(([name]) => `DETACH ${quote(name)}`),
  ];
}

/** The statements that give each setting the value that it has now. */
function settings(db: SqliteDatabase): string[] {
  const values = PRAGMAS.map((name) => [name, pragma(db, name)]).filter(([, value]) => value !== 'undefined');
  // This one cannot be read.
  values.push(['case_sensitive_like', String(valueOf(db, "SELECT 'a' NOT LIKE 'A'"))]);
  return values.map(([name, value]) => `PRAGMA ${name} = ${value}`);
}

/** Notes the session as it stands, for a database that cannot be reopened. Gives the function that restores it. */
export function snapshot(db: SqliteDatabase): () => void {
  const clean = settings(db);
  const kept = new Set(removals(db));
  const givesBigInts = typeof valueOf(db, 'SELECT 1') === 'bigint';
  return () => {
    (db as { defaultSafeIntegers?(isOn: boolean): unknown }).defaultSafeIntegers?.(givesBigInts);
    const added = removals(db).filter((removal) => !kept.has(removal));
    if (added.length > 0) exec(db, ['PRAGMA query_only = 0', 'PRAGMA foreign_keys = 0', ...added].join('; '));
    const now = new Set(settings(db));
    for (const setting of clean) if (!now.has(setting)) exec(db, setting);
  };
}
