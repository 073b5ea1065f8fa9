import { LONGEST_READ } from '../sql/excerpt.js';
import { shorten } from '../sql/shorten.js';
import { Lexer, type Dialect } from '../sql/lexer.js';

const LONGEST_SHOWN = 200;

/** By the names that an adapter's `activity` uses. */
const DIALECTS = new Map<unknown, Dialect>([
  ['postgresql', 'postgres'],
  ['mysql', 'mysql'],
  ['sqlite', 'sqlite'],
]);

/** What becomes of a character. Where two dialects differ, the higher counts. */
const [SHOWN, BLANK, VALUE, CUT] = [0, 1, 2, 3];

/** SQLite takes a word in double quotes for a string if no column has that name. After these it can only be a name. */
const BEFORE_NAME = new Set(['FROM', 'INTO', 'JOIN', 'UPDATE', 'TABLE', 'SET', 'AS', '.']);
const BEFORE_ANY_VALUE = new Set(['DISTINCT FROM', 'VACUUM INTO']);

/** In a query, a word without quotes is a name. In any other statement it may be the value of a setting. */
const QUERIES = new Set(['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE', 'REPLACE', 'WITH', 'VALUES']);
/** Any query may follow these verbs, or be the statement itself. In another statement, only a SELECT is sure to be one. */
const LEADS_TO_QUERY = new Set(['', '(', 'EXPLAIN', 'DESCRIBE', 'ANALYZE', 'PREPARE', 'COPY']);

/** Tells the values of one statement from its other tokens, which it is given in order. */
class Values {
  /** The statement's words so far, up to where a query starts. */
  readonly #seen = new Set<string>();
  #verb = '';
  #last = '';
  #lastButOne = '';
  #lastEnd = -1;
  #lastKind: Lexer['kind'] = 'end';
  #place: 'other' | 'query' | 'value' = 'other';

  isValue(token: Lexer): boolean {
    const { word, kind } = token;
    if (this.#place !== 'query') this.#place = this.#placeOf(token);
    const isValue =
      this.#isLiteral(token) || (this.#place === 'value' && (kind === 'word' || kind === 'name'));
    if (this.#place !== 'query') this.#seen.add(word);
    this.#verb ||= word;
    this.#lastButOne = this.#last;
    this.#last = word;
    this.#lastKind = kind;
    this.#lastEnd = token.end;
    return isValue;
  }

  #isLiteral(token: Lexer): boolean {
    const { sql, kind, start, end } = token;
    if (kind === 'text' || kind === 'number' || token.is('TRUE') || token.is('FALSE')) return true;
    if (kind === 'word') return this.#lastKind === 'number' && this.#lastEnd === start;
    if (token.dialect !== 'sqlite' || sql[start] !== '"' || sql[end] === '.') return false;
    return !BEFORE_NAME.has(this.#last) || BEFORE_ANY_VALUE.has(`${this.#lastButOne} ${this.#last}`);
  }

  #placeOf(token: Lexer): 'other' | 'query' | 'value' {
    const isSetting = this.#verb === 'SET' || this.#seen.has('PRAGMA');
    // A value may be a list, or have signs in it. In a setting's own statement, it is all the rest.
    const goesOn = isSetting || token.kind === 'sign' || (this.#lastKind === 'sign' && this.#last !== ')');
    if ((this.#place === 'value' && goesOn) || this.#comesBeforeValue(isSetting)) return 'value';
    const opens = this.#last !== '.' && (token.is('SELECT') || LEADS_TO_QUERY.has(this.#verb));
    return opens && QUERIES.has(token.word) ? 'query' : 'other';
  }

  #comesBeforeValue(isSetting: boolean): boolean {
    switch (this.#last) {
      case '=':
        return true;
      case '(':
        return isSetting;
      case 'TO':
        return this.#seen.has('SET');
      case 'PASSWORD':
        return !isSetting && !this.#seen.has('TABLE');
      case 'BY':
        return this.#seen.has('IDENTIFIED');
      default:
        return this.#last === 'KEY' && this.#verb === 'ATTACH';
    }
  }
}

function raiseMarks(sql: string, dialect: Dialect, marks: Uint8Array): void {
  let marked = 0;
  const raise = (to: number, mark: number): void => {
    for (; marked < to; marked++) marks[marked] = Math.max(marks[marked]!, mark);
  };
  const token = new Lexer(sql, dialect);
  let values = new Values();
  while (token.next()) {
    raise(token.start, BLANK);
    // MySQL reads `--a` as code, though its author may have meant a comment.
    if (token.isUnclosed || token.isAmbiguous || sql.startsWith('--', token.start))
      return raise(sql.length, CUT);
    if (token.is(';')) values = new Values();
    raise(token.end, token.isConditional ? BLANK : !token.is(';') && values.isValue(token) ? VALUE : SHOWN);
  }
  if (token.isUnclosed) raise(marked + 1, BLANK);
  raise(sql.length, token.isUnclosed ? CUT : BLANK);
}

/**
 * A statement on one short line, with `?` for each literal and without its comments. It has `…` where a part was
 * left out, and ends in it where the rest cannot be read for sure. With no dialect, what any of them would hide is
 * hidden.
 */
export function mask(statement: string, dialectName?: string): string {
  const sql = statement.slice(0, LONGEST_READ);
  const marks = new Uint8Array(sql.length);
  const dialect = DIALECTS.get(dialectName);
  for (const each of dialect ? [dialect] : DIALECTS.values()) raiseMarks(sql, each, marks);
  const cutAt = marks.indexOf(CUT);
  let text = '';
  for (let start = 0, end = 0; start < sql.length && marks[start] !== CUT; start = end) {
    while (marks[end] === marks[start]) end++;
    text += marks[start] === SHOWN ? sql.slice(start, end) : marks[start] === VALUE ? '?' : ' ';
  }
  // A quoted name can hold what would forge a line of a log.
  const line = text.replace(/[\s\p{Cc}\p{Cf}]+/gu, ' ').trimStart();
  const isWhole = cutAt < 0 && sql.length === statement.length;
  // A copy, since whoever keeps a part of a string keeps the whole.
  return structuredClone(shorten(isWhole ? line.trimEnd() : `${line}…`, dialect ?? 'sqlite', LONGEST_SHOWN));
}
