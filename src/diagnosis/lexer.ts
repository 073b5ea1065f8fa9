export type Dialect = 'postgresql' | 'mysql' | 'sqlite';

/** `doubt` is a piece whose end depends on a setting of the server, or that has none: all after it may be a value. */
export type Kind = 'blank' | 'literal' | 'quoted' | 'word' | 'sign' | 'doubt';

export interface Piece {
  readonly kind: Kind;
  readonly start: number;
  readonly text: string;
}

type Rule = readonly [kind: Kind, pattern: RegExp];

const rule = (kind: Kind, source: string): Rule => [kind, new RegExp(source, 'iy')];

const LETTER = String.raw`a-z_\u0080-\uffff`;
const doubled = (quote: string): string => `${quote}(?:[^${quote}]|${quote}${quote})*${quote}(?!${quote})`;
/** Ends at the same place whether or not a backslash escapes. */
const eitherWay = (quote: string): string =>
  String.raw`${quote}(?:[^${quote}\\]|\\[^${quote}]|${quote}${quote})*${quote}(?!${quote})`;

const COMMON = [
  rule('blank', String.raw`\s+`),
  rule('doubt', String.raw`['"\x60]|/\*`),
  rule('literal', String.raw`(?:\d|\.\d)(?:e[+-]\d|[\w.])*|(?:true|false)(?![${LETTER}$\d])`),
  rule('word', String.raw`[$?]\d+|[${LETTER}][${LETTER}$\d]*`),
  rule('sign', '[^]'),
];

/** The first that matches counts. */
const RULES: Record<Dialect, readonly Rule[]> = {
  postgresql: [
    // Comments nest. More than two deep, they are left in doubt.
    rule('blank', String.raw`--[^\n\r]*|/\*(?:(?!/\*|\*/)[^]|/\*(?:(?!/\*|\*/)[^])*\*/)*\*/`),
    rule('literal', String.raw`e'(?:[^'\\]|\\[^]|'')*'(?!')|(?:[bnx]|u&)?${eitherWay("'")}`),
    rule('literal', String.raw`\$\$[^]*?\$\$`),
    // Tags tell capitals apart.
    ['literal', /(\$[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*\$)[^]*?\1/y],
    rule('doubt', String.raw`\$(?:[${LETTER}][${LETTER}\d]*)?\$|e'`),
    rule('word', doubled('"')),
    ...COMMON,
  ],
  mysql: [
    // These three are code to the server, so a quote in them opens a string.
    rule('doubt', String.raw`(?:/\*(?:M?!|\+)(?:(?!\*/)[^])*?|--(?!\s)[^\n]*?)['"\x60]`),
    rule('blank', String.raw`(?:--|#)[^\n]*|/\*[^]*?\*/`),
    rule('literal', `[bnx]?${eitherWay("'")}|${eitherWay('"')}`),
    rule('word', doubled('`')),
    ...COMMON,
  ],
  sqlite: [
    rule('blank', String.raw`--[^\n]*|/\*[^]*?\*/`),
    rule('literal', `x?${doubled("'")}`),
    rule('quoted', doubled('"')),
    rule('word', String.raw`${doubled('`')}|\[[^\]]*\]`),
    ...COMMON,
  ],
};

export const DIALECTS = Object.keys(RULES) as Dialect[];

export function* piecesOf(sql: string, dialect: Dialect): Generator<Piece> {
  for (let start = 0; start < sql.length;) {
    const [kind, pattern] = RULES[dialect].find(([, each]) => ((each.lastIndex = start), each.test(sql)))!;
    const text = sql.slice(start, pattern.lastIndex);
    yield { kind, start, text };
    start += text.length;
  }
}
