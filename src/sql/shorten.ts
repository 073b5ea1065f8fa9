import { Lexer, type Dialect } from './lexer.js';

/** What is left out of a statement that is too long, in this order, until it fits. */
const OMISSIONS = ['rest-of-list', 'columns', 'join-condition'] as const;

interface Omission {
  readonly kind: (typeof OMISSIONS)[number];
  readonly start: number;
  readonly end: number;
}

/** The part of a statement from one keyword to the next, or what is in a pair of brackets. */
interface Clause {
  readonly kind: 'tables' | 'columns' | 'join-condition' | 'other';
  /** Where what follows its keyword starts. */
  readonly start: number;
  /** Where its second item starts, if it is a list. */
  rest?: number;
}

const clausesOf = (kind: Clause['kind'], words: string): [string, Clause['kind']][] =>
  words.split(' ').map((word) => [word, kind]);

const CLAUSES = new Map([
  ...clausesOf(
    'tables',
    'FROM JOIN INTO UPDATE USING WITH TABLE TABLES TRUNCATE LOCK LEFT RIGHT INNER FULL CROSS',
  ),
  ...clausesOf('columns', 'SELECT RETURNING SET VALUES'),
  ...clausesOf('join-condition', 'ON'),
  ...clausesOf(
    'other',
    'WHERE GROUP HAVING ORDER LIMIT OFFSET FOR UNION INTERSECT EXCEPT INSERT DELETE DO ;',
  ),
]);

/** A shorter part says more than the `…` in its place would save. */
const SHORTEST_OMITTED = 16;

/** The clause that a token opens, if any. The same words also name functions and columns. */
function clauseAt(token: Lexer, last: string, within: Clause): Clause['kind'] | undefined {
  if (last === '.' || last === 'AS' || last === '=' || last === 'DISTINCT' || last === ',') return undefined;
  if (token.is('UPDATE') && (last === 'KEY' || last === 'DO')) return 'columns';
  const kind = CLAUSES.get(token.word);
  if (kind === 'join-condition') return within.kind === 'tables' ? kind : 'other';
  return kind === 'tables' && token.sql[token.end] === '(' ? undefined : kind;
}

function omissionsIn(line: string, dialect: Dialect): Omission[] {
  const omissions: Omission[] = [];
  const close = ({ kind, start, rest }: Clause, end: number): void => {
    if (kind !== 'tables' && rest !== undefined) omissions.push({ kind: 'rest-of-list', start: rest, end });
    if (kind === 'columns' || kind === 'join-condition') omissions.push({ kind, start, end });
  };
  const open: Clause[] = [{ kind: 'other', start: 0 }];
  const token = new Lexer(line, dialect);
  for (let last = '', lastEnd = 0; token.next(); last = token.word, lastEnd = token.end) {
    const clause = open.at(-1)!;
    const after = line[token.end] === ' ' ? token.end + 1 : token.end;
    const kind = clauseAt(token, last, clause);
    if (kind !== undefined) {
      close(open.pop()!, lastEnd);
      open.push({ kind, start: after });
    } else if (token.is('(') || token.is('[')) open.push({ kind: 'other', start: after });
    else if ((token.is(')') || token.is(']')) && open.length > 1) close(open.pop()!, lastEnd);
    else if (token.is(',')) clause.rest ??= after;
  }
  for (const clause of open) close(clause, line.length);
  return omissions.filter(({ start, end }) => end - start >= SHORTEST_OMITTED);
}

function without(line: string, omissions: Omission[]): string {
  let [kept, copied] = ['', 0];
  for (const { start, end } of omissions.sort((a, b) => a.start - b.start)) {
    if (start >= copied) kept += `${line.slice(copied, start)}…`;
    copied = Math.max(copied, end);
  }
  return kept + line.slice(copied);
}

/**
 * Fits a statement that is on one line into `most` characters. Its lists go first, so that its verb, its tables and
 * its condition stay.
 */
export function shorten(line: string, dialect: Dialect, most: number): string {
  if (line.length <= most) return line;
  const all = omissionsIn(line, dialect);
  // The last cut shortens a list at the very end, and keeps what there is room for.
  const last = all.find(({ kind, end }) => kind === 'rest-of-list' && end === line.length);
  const lengthOfLast = last === undefined ? 0 : last.end - last.start;
  const omissions = all.filter(({ end }) => end <= line.length - lengthOfLast);
  let short = line;
  for (let count = 1; count <= OMISSIONS.length && short.length - lengthOfLast >= most; count++) {
    short = without(
      line,
      omissions.filter(({ kind }) => OMISSIONS.indexOf(kind) < count),
    );
  }
  return short.length <= most ? short : `${short.slice(0, most - 1).replace(/\p{Cs}$/u, '')}…`;
}
