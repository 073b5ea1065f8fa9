import { isHarmlessCall } from './pure-reads.js';
import { SqlReader, type Escapes } from './reader.js';
import { RecentTexts } from './recent-texts.js';

/** `plain` is a query or a change of rows. A `procedure` is CALL or DO, which may commit on its own. */
export type StatementKind =
  | 'plain'
  | 'copy'
  | 'procedure'
  | 'other'
  | 'begin'
  | 'commit'
  | 'rollback'
  | 'savepoint'
  | 'rollback-to'
  | 'release'
  | 'set-transaction';

/** What must be known of a PostgreSQL text before it is sent. It holds no part of the text. */
export interface PostgresText {
  readonly count: number;
  /** Those of its statements, each once, in the order in which they first occur. */
  readonly kinds: readonly StatementKind[];
  readonly tokens: number;
  /** The highest `$n` in it, which is how many values it takes. */
  readonly parameters: number;
  /** It is one plain statement that means the same when it is prepared once and run many times. */
  readonly isPreparable: boolean;
  /** It may change a setting, if only until the end of its transaction. */
  readonly changesSetting: boolean;
  /** False if it is known to leave nothing in the session once its transaction is over. */
  readonly changesSession: boolean;
  readonly mentionsTemporary: boolean;
}

type Findings = { -readonly [Key in keyof PostgresText]: PostgresText[Key] };

const PLAIN = ['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE', 'WITH', 'VALUES', 'TABLE', '('];
const LEAVE_NOTHING = ['SHOW', 'EXPLAIN', 'NOTIFY', 'LOCK', 'TRUNCATE', 'FETCH', 'MOVE', 'CLOSE', 'DECLARE'];
/** Before a bracket, beside the functions that only compute: more keywords, and functions whose effect soon ends. */
const ALSO_HARMLESS = new Set(
  `CONFLICT COPY EXPLAIN INSERT RETURNING SET WITH GEN_RANDOM_UUID PG_NOTIFY PG_SLEEP PG_ADVISORY_XACT_LOCK
  PG_ADVISORY_XACT_LOCK_SHARED PG_TRY_ADVISORY_XACT_LOCK PG_TRY_ADVISORY_XACT_LOCK_SHARED`.split(/\s+/),
);
/** After these words, a name with a bracket behind it is a table and its columns. */
const BEFORE_TABLE = ['INTO', 'COPY', 'WITH', 'RECURSIVE'];
/** The server reads such a literal once, when it prepares. An escape could spell one too. */
const MAY_BE_MOMENT = /(?<![a-z])(now|today|tomorrow|yesterday)(?![a-z])|^e'[^]*\\|^u&/i;

/** For the statement whose first token the reader is on. It may be moved on by a word or two. */
export function kindAt(reader: SqlReader): StatementKind {
  if (reader.isAny(PLAIN)) return 'plain';
  if (reader.is('COPY')) return 'copy';
  if (reader.isAny(['CALL', 'DO'])) return 'procedure';
  if (reader.isAny(['BEGIN', 'START'])) return 'begin';
  if (reader.is('SAVEPOINT')) return 'savepoint';
  if (reader.is('RELEASE')) return 'release';
  if (reader.take('COMMIT') || reader.take('END')) return reader.is('PREPARED') ? 'other' : 'commit';
  if (reader.take('PREPARE'))
    return reader.take('TRANSACTION') && reader.kind === 'text' ? 'commit' : 'other';
  if (reader.take('ROLLBACK') || reader.take('ABORT')) {
    if (!reader.take('WORK')) reader.take('TRANSACTION');
    return reader.is('TO') ? 'rollback-to' : reader.is('PREPARED') ? 'other' : 'rollback';
  }
  if (!reader.take('SET')) return 'other';
  if (!reader.take('LOCAL')) reader.take('SESSION');
  // `transaction.x` would be a setting of the user's.
  return reader.take('TRANSACTION') && !reader.is('.') ? 'set-transaction' : 'other';
}

export const isTransactionControl = (kind: StatementKind): boolean =>
  kind !== 'plain' && kind !== 'copy' && kind !== 'procedure' && kind !== 'other';

function isLocalSet(sql: string, start: number): boolean {
  const reader = new SqlReader(sql, 'postgres');
  reader.end = start;
  const [, scope, after] = reader.nextStatement() ? reader.takeWords(3) : [];
  return (scope === 'LOCAL' || scope === 'CONSTRAINTS') && after !== '.' && after !== '=' && after !== 'TO';
}

/** Reads the rest of a statement, for what it calls, makes and quotes. */
function readTokens(reader: SqlReader, found: Findings): void {
  // The tokens before this one, the latest first.
  let [last, second, third, fourth] = ['', '', '', ''];
  let [wasName, wasText, isInConflict] = [false, false, false];
  const setConfigDepths: number[] = [];
  for (; reader.kind !== 'end'; reader.next()) {
    const { kind, depth } = reader;
    const word = kind === 'name' ? `"${reader.unquoted}` : reader.word;
    const name = kind === 'name' ? word.slice(1) : word;
    found.tokens++;
    if (kind === 'parameter') {
      found.parameters = Math.max(
        found.parameters,
        parseInt(reader.sql.slice(reader.start + 1, reader.end), 10),
      );
      // A plan for all values cannot tell which index is meant.
      found.isPreparable &&= !isInConflict;
    } else if (kind === 'text') {
      found.isPreparable &&= !wasText && !MAY_BE_MOMENT.test(reader.sql.slice(reader.start, reader.end));
    } else if (word === '(' && (last === 'SET_CONFIG' || last === '"SET_CONFIG')) {
      found.changesSetting = true;
      setConfigDepths.push(depth);
    } else if (word === '(' && wasName) {
      const isTable = BEFORE_TABLE.includes(second === '.' ? fourth : second);
      const isKnown = second !== '.' && ALSO_HARMLESS.has(last);
      found.changesSession ||= !isTable && !isKnown && !isHarmlessCall(last, second, third, 'postgres');
    } else if (word === ')' && setConfigDepths.at(-1) === depth) {
      setConfigDepths.pop();
      found.changesSession ||= last !== 'TRUE' || second !== ',';
    } else if (name === 'PG_SETTINGS' || (kind === 'name' && last === '&' && second === 'U')) {
      found.changesSetting = found.changesSession = true;
    } else if (word === 'CREATE' || word === 'EXECUTE' || word === 'HOLD') found.changesSession = true;
    else if (word === 'INTO') found.changesSession ||= last !== 'INSERT' && last !== 'MERGE';
    else if (word === 'CONFLICT' || word === 'DO') isInConflict = word === 'CONFLICT';
    found.mentionsTemporary ||= name === 'TEMP' || name === 'TEMPORARY' || name === 'PG_TEMP';
    fourth = third;
    third = second;
    second = last;
    last = word;
    wasName = kind === 'word' || kind === 'name';
    wasText = kind === 'text';
  }
}

function read(sql: string, escapes: Escapes): PostgresText {
  const kinds: StatementKind[] = [];
  const found: Findings = {
    count: 0,
    kinds,
    tokens: 0,
    parameters: 0,
    isPreparable: true,
    changesSetting: false,
    changesSession: false,
    mentionsTemporary: false,
  };
  const reader = new SqlReader(sql, 'postgres', escapes);
  for (; reader.nextStatement(); found.count++) {
    const isSet = reader.is('SET');
    const leavesNothing = reader.isAny(LEAVE_NOTHING);
    const kind = kindAt(reader);
    if (!kinds.includes(kind)) kinds.push(kind);
    if (kind === 'procedure' || (kind === 'other' && !leavesNothing)) {
      found.changesSetting = true;
      found.changesSession ||= !isSet || !isLocalSet(sql, reader.statementStart);
    }
    readTokens(reader, found);
  }
  found.changesSession ||= reader.isUnclosed;
  found.isPreparable &&= found.count === 1 && kinds[0] === 'plain' && !found.changesSetting;
  return found;
}

const RECENT = {
  none: new RecentTexts(2000, (sql) => read(sql, 'none')),
  single: new RecentTexts(2000, (sql) => read(sql, 'single')),
};

/** Reads a text once, and keeps the verdict for as long as the text is in use. */
export function postgresTextOf(sql: string, escapes: 'none' | 'single'): PostgresText {
  return RECENT[escapes].of(sql);
}

export function* statementsIn(sql: string, escapes: Escapes): Generator<[text: string, kind: StatementKind]> {
  for (const reader = new SqlReader(sql, 'postgres', escapes); reader.nextStatement();) {
    const kind = kindAt(reader);
    yield [sql.slice(reader.statementStart, reader.finishStatement()), kind];
  }
}
