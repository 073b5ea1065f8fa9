export type Dialect = 'postgres' | 'mysql' | 'sqlite';

/** A piece of SQL other than white space or a comment. `name` is a quoted name, and `text` a string. */
export interface Token {
  readonly kind: 'word' | 'name' | 'text' | 'number' | 'sign';
  readonly start: number;
  readonly end: number;
}

/** One statement of a text, without its semicolon. */
export interface SqlStatement {
  readonly start: number;
  readonly end: number;
  /** Its tokens with one space between them: words in capitals, `"` for a quoted name and `'` for a string. */
  readonly words: string;
}

const quoted = (quote: string): string => `${quote}[^${quote}]*(?:${quote}${quote}[^${quote}]*)*${quote}?`;
const escaped = (quote: string): string =>
  String.raw`${quote}[^${quote}\\]*(?:(?:\\[^]|${quote}${quote})[^${quote}\\]*)*${quote}?`;

const BLOCK_COMMENT = String.raw`/\*[^]*?(?:\*/|$)`;
const LETTER = String.raw`a-z_\u0080-\uffff`;
const KINDS = ['text', 'name', 'number', 'word', 'sign'] as const;

/** Has a group for each of the kinds, and none for what is skipped. */
function lexer(skipped: string, text: string, name: string): RegExp {
  const number = String.raw`(?:\d|\.\d)(?:e[+-]\d|[\w.])*`;
  return new RegExp(
    String.raw`\s+|${skipped}|(${text})|(${name})|(${number})|([${LETTER}$@][${LETTER}$\d]*)|([^])`,
    'iy',
  );
}

const LEXERS: Record<Dialect, RegExp> = {
  // Only the opening of a comment or a dollar quote is matched, since no pattern can find its end.
  postgres: lexer(
    String.raw`--[^\n\r]*|/\*`,
    String.raw`e${escaped("'")}|${quoted("'")}|\$(?:[${LETTER}][${LETTER}\d]*)?\$`,
    quoted('"'),
  ),
  // What stands between `/*!` and its end is code.
  mysql: lexer(
    String.raw`(?:--(?=\s|$)|#)[^\n]*|/\*M?!\d*|\*/(?!\*)|${BLOCK_COMMENT}`,
    `${escaped("'")}|${escaped('"')}`,
    quoted('`'),
  ),
  sqlite: lexer(
    String.raw`--[^\n]*|${BLOCK_COMMENT}`,
    quoted("'"),
    String.raw`${quoted('"')}|${quoted('`')}|\[[^\]]*\]?`,
  ),
};

function endOfNestedComment(sql: string, from: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = from;
  for (let depth = 1, mark; (mark = marks.exec(sql));) {
    if ((depth += mark[0] === '/*' ? 1 : -1) === 0) return marks.lastIndex;
  }
  return sql.length;
}

/** A quote or a comment that is never closed runs to the end. */
export function* tokensOf(sql: string, dialect: Dialect): Generator<Token> {
  const pattern = LEXERS[dialect];
  for (let start = 0, end; start < sql.length; start = end) {
    pattern.lastIndex = start;
    const match = pattern.exec(sql)!;
    const kind = KINDS.find((_, index) => match[index + 1] !== undefined);
    end = pattern.lastIndex;
    if (kind === undefined && match[0] === '/*') end = endOfNestedComment(sql, end);
    else if (kind === 'text' && match[0].startsWith('$')) {
      const closing = sql.indexOf(match[0], end);
      end = closing === -1 ? sql.length : closing + match[0].length;
    }
    if (kind !== undefined) yield { kind, start, end };
  }
}

const MYSQL_PROGRAM =
  /^((CREATE|ALTER)( OR REPLACE)?( DEFINER [^;]*?| AGGREGATE)? (PROCEDURE|FUNCTION|TRIGGER|EVENT|PACKAGE)|BEGIN NOT ATOMIC|IF|CASE|LOOP|WHILE|REPEAT|FOR|\S+ :) /;

/** Whether a semicolon after these words is within the body of a routine or a trigger. */
const IS_IN_BODY: Record<Dialect, (words: string) => boolean> = {
  postgres: (words) => /^CREATE .* BEGIN ATOMIC (?!END$)/.test(words) && !words.endsWith('; END'),
  // Its blocks nest, and have no end that is sure. So a program is taken to be all the rest.
  mysql: (words) => MYSQL_PROGRAM.test(words),
  sqlite: (words) => /^CREATE (TEMP\w* )?TRIGGER /.test(words) && !words.endsWith('; END'),
};

export function statementsOf(sql: string, dialect: Dialect): SqlStatement[] {
  const statements: SqlStatement[] = [];
  let current: { start: number; end: number; words: string } | undefined;
  let brackets = 0;
  for (const { kind, start, end } of tokensOf(sql, dialect)) {
    const word = kind === 'text' ? "'" : kind === 'name' ? '"' : sql.slice(start, end).toUpperCase();
    if (word === '(') brackets++;
    else if (word === ')') brackets--;
    if (word === ';' && brackets <= 0 && !(current && IS_IN_BODY[dialect](current.words)))
      current = undefined;
    else if (current === undefined) statements.push((current = { start, end, words: word }));
    else {
      current.end = end;
      current.words += ` ${word}`;
    }
  }
  return statements;
}
