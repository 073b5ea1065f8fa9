import { statementsOf, type Dialect } from './lexer.js';

/** A statement that is not known to leave the data alone counts as a write. */
const READS =
  /^(SELECT|WITH|VALUES|TABLE|SHOW|EXPLAIN|DESCRIBE|DESC|HELP|CHECKSUM|COPY|PRAGMA|SET|RESET|USE|BEGIN|START TRANSACTION|COMMIT|END|ROLLBACK|ABORT|SAVEPOINT|RELEASE|DECLARE|FETCH|MOVE|CLOSE|DEALLOCATE|DISCARD|LISTEN|UNLISTEN|UNLOCK|KILL|ATTACH|DETACH)\b/;

/** What comes before a statement that is run in its turn. */
const RUNS_THE_REST =
  /^(\( |EXPLAIN ANALY[SZ]E (VERBOSE |FORMAT = \S+ )?|EXPLAIN \( [^)]*\bANALY[SZ]E\b(?! (FALSE|OFF|0) )[^)]*\) |ANALYZE (FORMAT = \S+ )?(?=SELECT|WITH)|SET STATEMENT .*? FOR |PREPARE \S+ (\( .*? \) )?AS )+/;

/** Most of these words may also name a column or a function, so what follows them counts too. */
const WRITE_WITHIN =
  /[()] (INSERT(?= (INTO|OR) )|(REPLACE|MERGE)(?= INTO )|DELETE(?= ([\w"]+ (, [\w"]+ )*)?FROM )|UPDATE(?= [^,()].* SET ))/;

const SELECT_INTO = /(?<!\.| AS) INTO (?!@)/;
const CHANGES_SERVER =
  /^(SET (GLOBAL|PERSIST\w*|PASSWORD|DEFAULT ROLE|@ @(GLOBAL|PERSIST\w*))|BEGIN NOT ATOMIC) /;
const CHANGES_FILE =
  /^PRAGMA (\S+ \. )?((USER_VERSION|SCHEMA_VERSION|APPLICATION_ID) [=(]|INCREMENTAL_VACUUM|OPTIMIZE)/;

function writeOf(statement: string): string | undefined {
  const words = statement.replace(RUNS_THE_REST, '');
  const verb = READS.exec(words)?.[0];
  if (verb === undefined) return /^[A-Z]{1,20}\b/.exec(words)?.[0] ?? 'statement';
  if (verb === 'COPY' && /^COPY [^(]+(\([^)]*\) )?FROM /.test(words)) return 'COPY FROM';
  if (verb === 'PRAGMA') return CHANGES_FILE.test(words) ? verb : undefined;
  const nested = verb === 'WITH' || verb === 'COPY' ? WRITE_WITHIN.exec(words)?.[1] : undefined;
  if (nested !== undefined) return nested;
  if ((verb === 'SELECT' || verb === 'WITH') && SELECT_INTO.test(words)) return 'SELECT INTO';
  return CHANGES_SERVER.exec(words)?.[1];
}

/** Most reads are told from this, without a scan. */
const PLAIN_SELECT = /^\s*select\s(?![^]*(;|into))/i;

/** Names the first write in a text, by its keyword alone: the rest may hold a secret. */
export function writeInSql(sql: unknown, dialect: Dialect): string | undefined {
  if (typeof sql !== 'string' || PLAIN_SELECT.test(sql)) return undefined;
  for (const { words } of statementsOf(sql, dialect)) {
    const write = writeOf(words);
    if (write !== undefined) return write;
  }
  return undefined;
}
