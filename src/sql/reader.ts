import { Lexer, type Dialect } from './lexer.js';

export type { Dialect, Escapes, TokenKind } from './lexer.js';

/**
 * Where a statement stands with regard to a body, in which a semicolon does not end it. Most are `plain` from their
 * first word on, and no more of their words are looked at.
 */
type Place =
  | 'first-word'
  | 'plain'
  /** After a first word that may open a MySQL block: the BEGIN of BEGIN NOT ATOMIC, or a label. */
  | 'begin'
  | 'label'
  /** After CREATE, and before the word that says what. */
  | 'creating'
  /** Where a word is part of the name of a MySQL program's definer. */
  | 'definer'
  /** In the head of a PostgreSQL routine, and just after a BEGIN there. */
  | 'routine'
  | 'routine-begin'
  /** In a body, and where one of its statements starts. Only there does END close it. */
  | 'body'
  | 'body-start'
  /** MySQL's blocks nest, and their words may also be names. So a stored program is taken to be all the rest. */
  | 'program';

const MYSQL_BLOCKS = ['IF', 'CASE', 'LOOP', 'WHILE', 'REPEAT', 'FOR', 'DECLARE'];
const MYSQL_PROGRAMS = ['PROCEDURE', 'FUNCTION', 'TRIGGER', 'EVENT', 'PACKAGE'];
const BEFORE_WHAT = ['OR', 'REPLACE', 'TEMP', 'TEMPORARY', 'AGGREGATE', 'DEFINER'];

/**
 * A cursor over the statements of a text, and over the tokens of each. It reads no further than it is asked to.
 *
 * ```text
 * const reader = new SqlReader(sql, 'postgres');
 * while (reader.nextStatement()) if (reader.take('SET') && !reader.is('LOCAL')) return true;
 * ```
 */
export class SqlReader extends Lexer {
  /** How many round brackets are open around the token. A bracket itself is outside its pair. */
  depth = 0;
  /** Where the statement's first token starts. */
  statementStart = 0;

  #statementEnd = 0;
  #opened = 0;
  #place: Place = 'first-word';
  #isInStatement = false;

  /** Moves to the first token of the next statement that is not empty, and tells whether there is one. */
  nextStatement(): boolean {
    if (this.#isInStatement) {
      const semicolon = this.sql.indexOf(';', this.end);
      // Most texts are one statement, and need not be read to their end to know it.
      if (semicolon === -1 || semicolon === this.sql.length - 1) this.end = this.sql.length;
      this.finishStatement();
    }
    while (super.next() && this.is(';'));
    if (this.kind === 'end') return false;
    this.statementStart = this.start;
    this.#opened = 0;
    this.#place = 'first-word';
    return (this.#isInStatement = this.#follow());
  }

  /** Moves to the statement's next token. After its last, this gives false, and `kind` is `'end'`. */
  override next(): boolean {
    if (!this.#isInStatement) return false;
    if (super.next() && this.#follow()) return true;
    this.kind = 'end';
    this.start = this.end;
    return (this.#isInStatement = false);
  }

  /** Reads the rest of the statement, and gives where its last token ends. */
  finishStatement(): number {
    while (this.next());
    return this.#statementEnd;
  }

  /** Moves past the token if it is this keyword or sign, and tells whether it was. */
  take(word: string): boolean {
    if (!this.is(word)) return false;
    this.next();
    return true;
  }

  isAny(words: readonly string[]): boolean {
    for (const word of words) if (this.is(word)) return true;
    return false;
  }

  /** Moves past the next few tokens of the statement, this one included, and gives their words. */
  takeWords(most: number): string[] {
    const words: string[] = [];
    for (; words.length < most && this.kind !== 'end'; this.next()) words.push(this.word);
    return words;
  }

  /** Moves past the brackets that open here, if any do, and past all that is in them. */
  skipBrackets(): void {
    if (!this.is('(')) return;
    const { depth } = this;
    while (this.next() && this.depth > depth);
    this.next();
  }

  /** Moves past the next such keyword that is not in deeper brackets, or else to the statement's end. */
  skipPast(word: string): void {
    const { depth } = this;
    while (this.kind !== 'end' && !(this.depth === depth && this.take(word))) this.next();
  }

  /** Takes note of a token, and tells whether it is part of the statement. */
  #follow(): boolean {
    const sign = this.kind === 'sign' ? this.sql[this.start] : undefined;
    if (sign === ')' && this.#opened > 0) this.#opened--;
    this.depth = this.#opened;
    if (sign === '(') this.#opened++;
    const place = this.#place;
    if (sign === ';' && this.depth === 0 && place !== 'body' && place !== 'body-start' && place !== 'program')
      return false;
    if (place !== 'plain' && this.depth === 0) this.#place = this.#placeAfter(place);
    this.#statementEnd = this.end;
    return true;
  }

  #placeAfter(place: Place): Place {
    const { dialect } = this;
    switch (place) {
      case 'first-word':
        if (this.is('CREATE') || (dialect === 'mysql' && this.is('ALTER'))) return 'creating';
        if (dialect === 'sqlite') return this.isAny(['EXPLAIN', 'QUERY', 'PLAN']) ? place : 'plain';
        if (dialect === 'postgres') return 'plain';
        if (this.isAny(MYSQL_BLOCKS)) return 'program';
        // After these a colon starts one of mysql2's named placeholders.
        return this.is('BEGIN') ? 'begin' : this.is('SELECT') || this.is('DO') ? 'plain' : 'label';
      case 'begin':
        return this.is('NOT') ? 'program' : 'plain';
      case 'label':
        return this.is(':') ? 'program' : 'plain';
      case 'creating':
        return this.#placeInCreate();
      case 'definer':
        return 'creating';
      case 'routine':
      case 'routine-begin':
        if (place === 'routine-begin' && this.is('ATOMIC')) return 'body-start';
        return this.is('BEGIN') ? 'routine-begin' : 'routine';
      case 'body':
      case 'body-start':
        if (place === 'body-start' && this.is('END')) return 'plain';
        return this.is(';') ? 'body-start' : 'body';
      default:
        return place;
    }
  }

  #placeInCreate(): Place {
    if (this.is('=') || this.is('.')) return 'definer';
    if (this.kind !== 'word' || this.isAny(BEFORE_WHAT)) return 'creating';
    if (this.dialect === 'mysql') return this.isAny(MYSQL_PROGRAMS) ? 'program' : 'plain';
    if (this.dialect === 'sqlite') return this.is('TRIGGER') ? 'body' : 'plain';
    return this.is('FUNCTION') || this.is('PROCEDURE') ? 'routine' : 'plain';
  }
}

/** The words of a text's first few tokens, as far as its first statement goes. */
export function firstWords(sql: string, dialect: Dialect, most: number): string[] {
  const reader = new SqlReader(sql, dialect);
  return reader.nextStatement() ? reader.takeWords(most) : [];
}
