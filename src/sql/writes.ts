import { effectOfPragma } from './pragmas.js';
import { SqlReader, type Dialect, type Escapes } from './reader.js';

// A statement is a write unless it is understood, and known to leave the data alone.

/** The name of a write that has no keyword to go by. */
const UNKNOWN = 'statement';

/** Nothing that follows one of these can write. */
const HARMLESS: Record<Dialect, readonly string[]> = {
  postgres:
    'SHOW SET RESET BEGIN END ABORT SAVEPOINT RELEASE DECLARE FETCH MOVE CLOSE DEALLOCATE DISCARD LISTEN UNLISTEN'.split(
      ' ',
    ),
  mysql: 'SHOW HELP CHECKSUM USE SAVEPOINT RELEASE DEALLOCATE UNLOCK KILL'.split(' '),
  sqlite: 'BEGIN END SAVEPOINT RELEASE ATTACH DETACH'.split(' '),
};

const QUERIES = ['SELECT', 'VALUES', 'TABLE'];
const SERVER_SCOPES = ['GLOBAL', 'PERSIST', 'PERSIST_ONLY', '@@GLOBAL', '@@PERSIST', '@@PERSIST_ONLY'];

const UNUSUAL_ESCAPES: Record<Dialect, readonly Escapes[]> = {
  postgres: ['single'],
  mysql: ['single', 'none'],
  sqlite: [],
};

/** Only a short word of plain letters is given: any other may be a value. */
function verbAt(reader: SqlReader): string {
  return /^[A-Z]{1,20}$/.test(reader.word) ? reader.word : UNKNOWN;
}

/** Moves to the first token outside these brackets, or to the end, and tells whether it met an INTO that writes. */
function meetsInto(reader: SqlReader, outside: number): boolean {
  while (reader.kind !== 'end' && reader.depth > outside) {
    if (reader.take('INTO')) {
      if (reader.kind !== 'variable') return true;
    } else if (reader.take('.') || reader.take('AS')) {
      // Here a keyword is only a name.
      if (reader.kind === 'word') reader.next();
    } else reader.next();
  }
  return false;
}

/** Moves past `name (columns) AS NOT MATERIALIZED`, and tells whether a bracket follows. */
function takeNameOfQuery(reader: SqlReader): boolean {
  reader.next();
  reader.skipBrackets();
  if (!reader.take('AS')) return false;
  reader.take('NOT');
  reader.take('MATERIALIZED');
  return reader.is('(');
}

function skipSearchAndCycle(reader: SqlReader): void {
  if (reader.take('SEARCH')) {
    reader.skipPast('SET');
    reader.next();
  }
  if (!reader.take('CYCLE')) return;
  reader.skipPast(reader.dialect === 'mysql' ? 'RESTRICT' : 'USING');
  if (reader.dialect !== 'mysql') reader.next();
}

/** Each query that a WITH names, and the one that it leads to, must be a read. */
function writeInQuery(reader: SqlReader, mayHaveInto: boolean): string | undefined {
  /** The depth of each WITH whose list of queries has yet to end. */
  const lists: number[] = [];
  for (;;) {
    while (reader.take('('));
    // A server that skips this word would take a later one for the verb.
    if (reader.isConditional && reader.start !== reader.statementStart) return UNKNOWN;
    if (reader.take('WITH')) {
      lists.push(reader.depth);
      reader.take('RECURSIVE');
    } else {
      if (!reader.isAny(QUERIES)) return verbAt(reader);
      if (lists.length === 0) return mayHaveInto && meetsInto(reader, -1) ? 'SELECT INTO' : undefined;
      if (meetsInto(reader, lists.at(-1)!)) return 'SELECT INTO';
      reader.take(')');
      skipSearchAndCycle(reader);
      if (!reader.take(',')) {
        lists.pop();
        continue;
      }
    }
    if (!takeNameOfQuery(reader)) return UNKNOWN;
  }
}

/** Moves past the options of an EXPLAIN, and tells whether they have the statement run. */
function takeAnalyze(reader: SqlReader): boolean {
  let runs = reader.take('ANALYZE') || reader.take('ANALYSE');
  if (runs) reader.take('VERBOSE');
  else if (reader.dialect === 'postgres' && reader.take('(')) {
    // Only these three are sure to mean no, and a name with escapes could spell anything.
    while (reader.kind !== 'end' && !reader.take(')')) {
      const isAnalyze = reader.is('&') || ['ANALYZE', 'ANALYSE'].includes(reader.unquoted);
      reader.next();
      runs ||= isAnalyze && !['FALSE', 'OFF', '0'].includes(reader.unquoted);
    }
  }
  if (runs && reader.take('FORMAT')) reader.takeWords(2);
  return runs;
}

function writeInCopy(reader: SqlReader): string | undefined {
  while (reader.kind !== 'end' && !reader.is('FROM')) {
    if (reader.is('TO')) return undefined;
    if (reader.take('.') || !reader.is('(')) reader.next();
    else reader.skipBrackets();
  }
  return 'COPY FROM';
}

/** MySQL's SET can change the server too, in any of its assignments. */
function writeInMysqlSet(reader: SqlReader): string | undefined {
  if (reader.is('DEFAULT')) return 'SET DEFAULT ROLE';
  for (; reader.kind !== 'end'; reader.skipPast(',')) {
    if (reader.is('PASSWORD') || reader.isAny(SERVER_SCOPES)) return `SET ${reader.word}`;
  }
  return undefined;
}

/** Moves past what only leads up to another statement, such as EXPLAIN ANALYZE. Tells whether that one can run. */
function takeLeadIn(reader: SqlReader): boolean {
  if (reader.take('EXPLAIN') || reader.take('DESCRIBE') || reader.take('DESC')) return takeAnalyze(reader);
  if (reader.dialect === 'postgres' && reader.take('PREPARE')) reader.skipPast('AS');
  return true;
}

function writeInStatement(reader: SqlReader, mayHaveInto: boolean): string | undefined {
  const { dialect } = reader;
  while (dialect === 'mysql' && reader.take('SET')) {
    if (!reader.is('STATEMENT')) return writeInMysqlSet(reader);
    reader.skipPast('FOR');
  }
  if (reader.is('SELECT')) return writeInQuery(reader, mayHaveInto);
  if (reader.isAny(HARMLESS[dialect])) return undefined;
  const verb = verbAt(reader);
  if (reader.take('COMMIT') || reader.take('ROLLBACK'))
    return reader.is('PREPARED') ? `${verb} PREPARED` : undefined;
  if (reader.take('START')) return reader.is('TRANSACTION') ? undefined : verb;
  if (reader.take('BEGIN'))
    return reader.kind === 'end' || reader.is('WORK') ? undefined : 'BEGIN NOT ATOMIC';
  if (reader.take('PRAGMA')) return effectOfPragma(reader) === 'write' ? verb : undefined;
  if (reader.take('COPY') && !reader.is('(')) return writeInCopy(reader);
  if (dialect === 'mysql' && reader.is('ANALYZE')) {
    // MariaDB's runs a query and times it. ANALYZE TABLE stores statistics.
    takeAnalyze(reader);
    if (!reader.is('SELECT') && !reader.is('WITH')) return verb;
  } else if (!takeLeadIn(reader)) return undefined;
  return reader.kind === 'end' ? verb : writeInQuery(reader, mayHaveInto);
}

/** With `mustBeClosed`, a statement with an open quote does not count: no server would run it. */
function firstWrite(reader: SqlReader, mayHaveInto: boolean, mustBeClosed: boolean): string | undefined {
  while (reader.nextStatement()) {
    const { conditionalEnd } = reader;
    const write = writeInStatement(reader, mayHaveInto);
    if (write !== undefined) {
      if (mustBeClosed) reader.finishStatement();
      return mustBeClosed && reader.isUnclosed ? undefined : write;
    }
    // To a server that skips the comment which it starts in, it is another statement.
    if (conditionalEnd !== -1 && reader.finishStatement() > conditionalEnd) return UNKNOWN;
  }
  return undefined;
}

/**
 * Names the first write in a text, by its keyword alone: the rest may hold a secret. If `escapes` is not known, a
 * text is a write if it would be one on a server with any setting.
 */
export function writeInSql(sql: unknown, dialect: Dialect, escapes?: Escapes): string | undefined {
  if (typeof sql !== 'string') return undefined;
  // Without this word, a SELECT is told by its first.
  const mayHaveInto = /into/i.test(sql);
  let write = firstWrite(new SqlReader(sql, dialect, escapes), mayHaveInto, false);
  if (escapes !== undefined || !sql.includes('\\')) return write;
  for (const other of UNUSUAL_ESCAPES[dialect])
    write ??= firstWrite(new SqlReader(sql, dialect, other), mayHaveInto, true);
  return write;
}
