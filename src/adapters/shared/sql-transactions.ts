import type { StandIn, TransactionStep } from '../../views/index.js';
import { SqlReader, type Dialect, type Escapes } from '../../sql/reader.js';

/** One statement of a text, without its semicolon. */
export interface TransactionStatement {
  readonly start: number;
  readonly end: number;
  /** Its first word, if it does something to a transaction. */
  readonly verb: string;
  readonly steps: readonly TransactionStep[];
}

/** A borrower's SQL that begins, ends or changes a transaction. */
export interface TransactionText {
  readonly sql: string;
  readonly statements: readonly TransactionStatement[];
  readonly steps: readonly TransactionStep[];
}

/** One array for all, as a script may have a great many such statements. */
const OTHER: readonly TransactionStep[] = [{ kind: 'other' }];

const MODES = 'WORK TRANSACTION DEFERRED IMMEDIATE EXCLUSIVE ISOLATION READ DEFERRABLE WITH'.split(' ');

const ENDINGS = new Set(
  ['', 'AND CHAIN', 'AND NO CHAIN'].flatMap((chain) =>
    ['', 'RELEASE', 'NO RELEASE'].map((release) => `${chain} ${release}`.trim()),
  ),
);

const LEVELS: Readonly<Record<string, TransactionStep['isolation']>> = {
  UNCOMMITTED: 'read uncommitted',
  COMMITTED: 'read committed',
  REPEATABLE: 'repeatable read',
  SERIALIZABLE: 'serializable',
};

/** The last of each kind counts. */
function modesIn(reader: SqlReader): Pick<TransactionStep, 'readOnly' | 'isolation'> {
  let readOnly: boolean | undefined;
  let isolation: TransactionStep['isolation'];
  while (reader.kind !== 'end') {
    isolation = LEVELS[reader.word] ?? isolation;
    if (!reader.take('READ')) reader.next();
    else if (reader.isAny(['ONLY', 'WRITE'])) readOnly = reader.is('ONLY');
  }
  return { readOnly, isolation };
}

/** The reader is on the name, or on a word SAVEPOINT before it. */
function savepointStep(reader: SqlReader, kind: 'savepoint' | 'rollback-to'): readonly TransactionStep[] {
  reader.take('SAVEPOINT');
  return [{ kind, name: reader.unquoted }];
}

function stepsOfBegin(reader: SqlReader): readonly TransactionStep[] {
  // Otherwise it opens a block, as MariaDB's BEGIN NOT ATOMIC does.
  const begins = reader.take('NOT') ? reader.is('DEFERRABLE') : reader.kind === 'end' || reader.isAny(MODES);
  return begins ? [{ kind: 'begin', ...modesIn(reader) }] : OTHER;
}

/** Anything more, such as PREPARED, makes it another statement. */
function stepsOfEnd(reader: SqlReader, kind: 'commit' | 'rollback'): readonly TransactionStep[] {
  // SQLite lets a transaction have a name, which means nothing.
  if (!reader.take('WORK') && reader.take('TRANSACTION') && reader.dialect === 'sqlite' && !reader.is('TO'))
    reader.next();
  if (kind === 'rollback' && reader.take('TO')) return savepointStep(reader, 'rollback-to');
  const rest = reader.takeWords(6).join(' ');
  if (!ENDINGS.has(rest)) return OTHER;
  return rest.startsWith('AND CHAIN') ? [{ kind }, { kind: 'begin' }] : [{ kind }];
}

/** Turning it on again commits. */
function setsAutocommitAlone(reader: SqlReader): boolean {
  if (reader.take('@@SESSION') || reader.take('@@LOCAL')) reader.take('.');
  if (!reader.take('AUTOCOMMIT') && !reader.take('@@AUTOCOMMIT')) return false;
  reader.take(':');
  return reader.take('=') && reader.takeWords(2).length === 1;
}

function stepsOfSet(reader: SqlReader): readonly TransactionStep[] {
  const isMysql = reader.dialect === 'mysql';
  const isLocal = reader.take('LOCAL');
  const isSession = reader.take('SESSION');
  if (!reader.take('TRANSACTION')) return isMysql && setsAutocommitAlone(reader) ? [{ kind: 'set' }] : OTHER;
  if (reader.is('SNAPSHOT') || (isMysql && isSession)) return OTHER;
  return [{ kind: isMysql && !isLocal ? 'set-next' : 'set', ...modesIn(reader) }];
}

/** What a statement would do to a transaction. The reader is on its first token, and is moved on. */
function stepsAt(reader: SqlReader): readonly TransactionStep[] {
  const { dialect } = reader;
  while (reader.take('SET')) {
    // MariaDB's SET STATEMENT … FOR runs what follows.
    if (dialect !== 'mysql' || !reader.is('STATEMENT')) return stepsOfSet(reader);
    reader.skipPast('FOR');
  }
  if (reader.is('SAVEPOINT')) return savepointStep(reader, 'savepoint');
  if (reader.take('BEGIN')) return stepsOfBegin(reader);
  // With no string after it, TRANSACTION is the name of a prepared statement.
  if (reader.take('PREPARE'))
    return reader.take('TRANSACTION') && reader.kind === 'text' ? [{ kind: 'prepare' }] : OTHER;
  if (reader.take('START')) return reader.take('TRANSACTION') ? stepsOfBegin(reader) : OTHER;
  if (reader.take('COMMIT') || (dialect !== 'mysql' && reader.take('END')))
    return stepsOfEnd(reader, 'commit');
  if (reader.take('ROLLBACK') || (dialect === 'postgres' && reader.take('ABORT')))
    return stepsOfEnd(reader, 'rollback');
  return OTHER;
}

function hasSteps(reader: SqlReader): boolean {
  while (reader.nextStatement()) if (stepsAt(reader) !== OTHER) return true;
  return false;
}

/** Gives undefined for a text that does nothing to a transaction. Most are told by their first word. */
export function transactionTextOf(
  sql: unknown,
  dialect: Dialect,
  escapes?: Escapes,
): TransactionText | undefined {
  if (typeof sql !== 'string' || !hasSteps(new SqlReader(sql, dialect, escapes))) return undefined;
  const statements: TransactionStatement[] = [];
  for (const reader = new SqlReader(sql, dialect, escapes); reader.nextStatement();) {
    const { start, end: verbEnd } = reader;
    const steps = stepsAt(reader);
    const verb = steps === OTHER ? '' : sql.slice(start, verbEnd).toUpperCase();
    statements.push({ start, end: reader.finishStatement(), verb, steps });
  }
  return { sql, statements, steps: statements.flatMap((each) => each.steps) };
}

/** The statements that do what a stand-in asks. */
export function sqlFor({ action, savepoint, readOnly }: StandIn): string[] {
  const release = `RELEASE SAVEPOINT ${savepoint}`;
  const statements = {
    savepoint: [`SAVEPOINT ${savepoint}`],
    release: [release],
    rollback: [`ROLLBACK TO SAVEPOINT ${savepoint}`, release],
    keep: [],
    nothing: [],
  }[action];
  return readOnly ? [...statements, 'SET TRANSACTION READ ONLY'] : statements;
}

/** Replaces each statement that is not kept with what `write` gives for its stand-ins, and leaves all else as it is. */
export function rewrite(
  { sql, statements }: TransactionText,
  standIns: readonly StandIn[],
  write: (standIns: StandIn[], index: number) => string,
): string {
  let [rewritten, copied, step] = ['', 0, 0];
  statements.forEach(({ start, end, steps }, index) => {
    const own = standIns.slice(step, (step += steps.length));
    if (own[0]!.action === 'keep') return;
    rewritten += sql.slice(copied, start) + write(own, index);
    copied = end;
  });
  return rewritten + sql.slice(copied);
}
