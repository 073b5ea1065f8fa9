import {
  endOfNumber,
  endOfRun,
  isBlank,
  isDigit,
  isInWord,
  isLetter,
  isLetterOrDigit,
  toCapital,
} from './characters.js';

export type Dialect = 'postgres' | 'mysql' | 'sqlite';

/**
 * Which quotes a backslash escapes in, which is a setting of the server. `'none'` is PostgreSQL's default, and MySQL
 * with NO_BACKSLASH_ESCAPES. `'single'` is PostgreSQL without standard_conforming_strings, and MySQL with
 * ANSI_QUOTES. `'both'` is MySQL's default.
 */
export type Escapes = 'none' | 'single' | 'both';

/** `name` is a quoted name, `text` a string, `variable` MySQL's `@a` or `@@a`, and `sign` any other one character. */
export type TokenKind = 'word' | 'name' | 'text' | 'number' | 'parameter' | 'variable' | 'sign' | 'end';

/** No server has a longer keyword or name. */
const LONGEST_WORD = 64;

const isBackslash = (code: number): boolean => code === 92;
const isNotLineFeed = (code: number): boolean => code !== 10;
const isNotLineEnd = (code: number): boolean => code !== 10 && code !== 13;

/**
 * A cursor over the tokens of a text, which passes over blanks and comments. It looks at each character a bounded
 * number of times, and keeps nothing of what it has passed. It starts before the first token.
 */
export class Lexer {
  readonly sql: string;
  readonly dialect: Dialect;
  kind: TokenKind = 'end';
  start = 0;
  end = 0;
  /** A quote or a comment was never closed, and so ran to the end of the text. */
  isUnclosed = false;
  /** Something up to here would end elsewhere on a server with other {@link Escapes}, or of another version. */
  isAmbiguous = false;
  /** Where the MySQL comment ends whose code is being read, or -1. */
  conditionalEnd = -1;

  readonly #escapes: Escapes;
  /** Where the last `E'…'` ended. A string that follows it continues it. */
  #escapedEnd = -1;

  constructor(sql: string, dialect: Dialect, escapes: Escapes = dialect === 'mysql' ? 'both' : 'none') {
    this.sql = sql;
    this.dialect = dialect;
    this.#escapes = escapes;
  }

  /** The token in capitals, with `'` for any string, `"` for any quoted name, and nothing at the end. */
  get word(): string {
    if (this.kind === 'text') return "'";
    if (this.kind === 'name') return '"';
    return this.sql.slice(this.start, Math.min(this.end, this.start + LONGEST_WORD)).toUpperCase();
  }

  /** As {@link word}, but for a string or a quoted name, the start of what is between its quotes. */
  get unquoted(): string {
    if (this.kind !== 'text' && this.kind !== 'name') return this.word;
    const { sql, start, end } = this;
    const isDollar = sql[start] === '$';
    const from =
      (isDollar ? sql.indexOf('$', start + 1) : sql[end - 1] === "'" ? sql.indexOf("'", start) : start) + 1;
    const to = end - (isDollar ? from - start : 1);
    return sql.slice(from, Math.min(to, from + LONGEST_WORD)).toUpperCase();
  }

  /** The token is in a MySQL comment that opens with `/*!`, which is code to some versions of the server. */
  get isConditional(): boolean {
    return this.conditionalEnd !== -1;
  }

  /** Whether the token is this keyword or sign, given in capitals. It makes no string. */
  is(word: string): boolean {
    const { sql, start } = this;
    if (this.end - start !== word.length || this.kind === 'text' || this.kind === 'name') return false;
    for (let at = 0; at < word.length; at++)
      if (toCapital(sql.charCodeAt(start + at)) !== word.charCodeAt(at)) return false;
    return true;
  }

  /** Moves to the next token, and tells whether there is one. */
  next(): boolean {
    const { sql } = this;
    const continuesEscaped = this.end === this.#escapedEnd;
    let at = this.end;
    for (let from = -1; from !== at && at < sql.length;) {
      from = at;
      at = isBlank(sql.charCodeAt(at)) ? at + 1 : this.#afterComment(at);
    }
    this.start = at;
    // SQLite takes its text as a C string.
    if (at >= sql.length || (this.dialect === 'sqlite' && sql.charCodeAt(at) === 0)) this.#found('end', at);
    else if (isLetter(sql.charCodeAt(at))) this.#readWord(at);
    else this.#readOther(at, continuesEscaped);
    if (this.conditionalEnd !== -1 && this.end > this.conditionalEnd) this.isAmbiguous = true;
    return this.kind !== 'end';
  }

  #found(kind: TokenKind, end: number): void {
    this.kind = kind;
    this.end = end;
  }

  #readWord(start: number): void {
    const { sql, dialect } = this;
    let end = start + 1;
    while (end < sql.length && isInWord(sql.charCodeAt(end))) end++;
    if (end > start + 1) return this.#found('word', end);
    // One letter may be the prefix of a string.
    const prefix = sql[start]!.toUpperCase();
    if (dialect === 'postgres' && prefix === 'U' && sql.startsWith("&'", end))
      this.#readQuoted('text', end + 1);
    else if (sql[end] !== "'") this.#found('word', end);
    else if (dialect === 'postgres' && prefix === 'E') this.#readEscaped(end);
    else if ((dialect === 'sqlite' ? 'X' : 'BNX').includes(prefix)) this.#readString(end);
    else this.#found('word', end);
  }

  #readOther(at: number, continuesEscaped: boolean): void {
    const { sql, dialect } = this;
    const first = sql[at]!;
    if (isDigit(sql.charCodeAt(first === '.' ? at + 1 : at)))
      return this.#found('number', endOfNumber(sql, at));
    switch (first) {
      case "'":
        return continuesEscaped ? this.#readEscaped(at) : this.#readString(at);
      case '"':
        return dialect === 'mysql' ? this.#readString(at) : this.#readQuoted('name', at);
      case '`':
        if (dialect !== 'postgres') return this.#readQuoted('name', at);
        break;
      case '[':
        if (dialect === 'sqlite') return this.#found('name', this.#after(']', at + 1));
        break;
      case '?':
        if (dialect !== 'postgres') return this.#found('parameter', endOfRun(sql, at + 1, isDigit));
        break;
      case '$':
        if (dialect === 'postgres') return this.#readDollar(at);
        return this.#found(dialect === 'mysql' ? 'word' : 'parameter', endOfRun(sql, at, isInWord));
      case '@':
      case ':':
        if (dialect === 'sqlite') return this.#found('parameter', endOfRun(sql, at + 1, isInWord));
        if (dialect === 'mysql' && first === '@')
          return this.#found('variable', endOfRun(sql, sql[at + 1] === '@' ? at + 2 : at + 1, isInWord));
    }
    this.#found('sign', at + 1);
  }

  #readDollar(at: number): void {
    const { sql } = this;
    if (isDigit(sql.charCodeAt(at + 1))) return this.#found('parameter', endOfRun(sql, at + 1, isDigit));
    const tagEnd = endOfRun(sql, at + 1, isLetterOrDigit) + 1;
    if (sql[tagEnd - 1] !== '$') return this.#found('sign', at + 1);
    this.#found('text', this.#after(sql.slice(at, tagEnd), tagEnd));
  }

  #readEscaped(at: number): void {
    this.#readQuoted('text', at, true);
    this.#escapedEnd = this.end;
  }

  /** One in which the server's settings say whether a backslash escapes. */
  #readString(at: number): void {
    if (this.dialect === 'sqlite') return this.#readQuoted('text', at);
    const escapes = this.sql[at] === '"' ? this.#escapes === 'both' : this.#escapes !== 'none';
    this.#readQuoted('text', at, escapes, true);
  }

  #readQuoted(kind: TokenKind, opening: number, escapes = false, isBySetting = false): void {
    const { sql } = this;
    const quote = sql[opening]!;
    let at = this.#after(quote, opening + 1);
    for (; !this.isUnclosed; at = this.#after(quote, at)) {
      let backslashes = 0;
      while (isBackslash(sql.charCodeAt(at - 2 - backslashes))) backslashes++;
      if (isBySetting && backslashes % 2 === 1) this.isAmbiguous = true;
      if (escapes && backslashes % 2 === 1) continue;
      if (sql[at] !== quote) break;
      at++;
    }
    this.#found(kind, at);
  }

  #after(closing: string, from: number): number {
    const at = this.sql.indexOf(closing, from);
    if (at !== -1) return at + closing.length;
    this.isUnclosed = true;
    return this.sql.length;
  }

  /** Gives `at` itself if no comment starts there. */
  #afterComment(at: number): number {
    const { sql, dialect } = this;
    switch (sql[at]) {
      case '-':
        // To MySQL, `1--1` is a sum.
        if (sql[at + 1] !== '-' || (dialect === 'mysql' && sql.charCodeAt(at + 2) > 32)) return at;
        return endOfRun(sql, at, dialect === 'postgres' ? isNotLineEnd : isNotLineFeed);
      case '#':
        return dialect === 'mysql' ? endOfRun(sql, at, isNotLineFeed) : at;
      case '/':
        if (sql[at + 1] !== '*') return at;
        if (dialect === 'postgres') return this.#afterNestedComment(at + 2);
        return dialect === 'mysql' ? this.#afterMysqlComment(at + 2) : this.#after('*/', at + 2);
      case '*':
        if (this.conditionalEnd === -1 || sql[at + 1] !== '/') return at;
        this.isAmbiguous ||= at !== this.conditionalEnd;
        this.conditionalEnd = -1;
        return at + 2;
      case '\ufeff':
        return dialect === 'sqlite' ? at + 1 : at;
      default:
        return at;
    }
  }

  #afterNestedComment(from: number): number {
    const { sql } = this;
    for (let at = from, depth = 1; (at = sql.indexOf('*', at)) !== -1; at++) {
      // A slash that closed or opened one comment is not also part of the next mark.
      if (at > from && sql[at - 1] === '/') [depth, from] = [depth + 1, at + 1];
      else if (sql[at + 1] === '/') [depth, from] = [depth - 1, at + 2];
      if (depth === 0) return from;
    }
    this.isUnclosed = true;
    return sql.length;
  }

  #afterMysqlComment(from: number): number {
    const { sql } = this;
    const mark = sql[from] === 'M' ? from + 1 : from;
    if (sql[mark] !== '!') return this.#after('*/', from);
    if (this.conditionalEnd === -1) {
      const closing = sql.indexOf('*/', mark);
      this.conditionalEnd = closing === -1 ? sql.length : closing;
    }
    return endOfRun(sql, mark + 1, isDigit);
  }
}
