import type { SqlReader } from './reader.js';

const setOf = (words: string): ReadonlySet<string> => new Set(words.split(/\s+/));

/** These only read, whatever their argument. */
const REPORTS =
  setOf(`COLLATION_LIST COMPILE_OPTIONS DATABASE_LIST DATA_VERSION FOREIGN_KEY_CHECK FOREIGN_KEY_LIST
  FREELIST_COUNT FUNCTION_LIST INDEX_INFO INDEX_LIST INDEX_XINFO INTEGRITY_CHECK MODULE_LIST PAGE_COUNT PRAGMA_LIST
  QUICK_CHECK SHRINK_MEMORY TABLE_INFO TABLE_LIST TABLE_XINFO`);

/** Given a value, these change the connection and leave the file alone. */
const OF_CONNECTION =
  setOf(`ANALYSIS_LIMIT AUTOMATIC_INDEX BUSY_TIMEOUT CACHE_SIZE CACHE_SPILL CASE_SENSITIVE_LIKE
  CELL_SIZE_CHECK CHECKPOINT_FULLFSYNC COUNT_CHANGES DEFER_FOREIGN_KEYS EMPTY_RESULT_CALLBACKS FOREIGN_KEYS
  FULL_COLUMN_NAMES FULLFSYNC HARD_HEAP_LIMIT IGNORE_CHECK_CONSTRAINTS JOURNAL_SIZE_LIMIT LEGACY_ALTER_TABLE
  LOCKING_MODE MAX_PAGE_COUNT MMAP_SIZE QUERY_ONLY READ_UNCOMMITTED RECURSIVE_TRIGGERS REVERSE_UNORDERED_SELECTS
  SECURE_DELETE SHORT_COLUMN_NAMES SOFT_HEAP_LIMIT SYNCHRONOUS TEMP_STORE THREADS TRUSTED_SCHEMA WAL_AUTOCHECKPOINT
  WRITABLE_SCHEMA`);

/** Given a value, these change the file. */
const OF_FILE =
  setOf(`APPLICATION_ID AUTO_VACUUM DEFAULT_CACHE_SIZE ENCODING JOURNAL_MODE PAGE_SIZE SCHEMA_VERSION
  USER_VERSION`);

/** What one of SQLite's pragmas does. The reader is just past the word PRAGMA. One that is not known is a write. */
export function effectOfPragma(reader: SqlReader): 'read' | 'setting' | 'write' {
  let name = reader.unquoted;
  reader.next();
  if (reader.take('.')) {
    name = reader.unquoted;
    reader.next();
  }
  const hasValue = reader.kind !== 'end';
  if (REPORTS.has(name)) return 'read';
  if (OF_CONNECTION.has(name)) return hasValue ? 'setting' : 'read';
  return OF_FILE.has(name) && !hasValue ? 'read' : 'write';
}
