import { DIALECTS, piecesOf, type Dialect, type Piece } from './lexer.js';

const LONGEST_SHOWN = 200;
/** Bounds the work for a statement of any length. */
const LONGEST_READ = 16_384;

/** What becomes of a character. Where two dialects differ, the higher counts. */
const [SHOWN, BLANK, VALUE, CUT] = [0, 1, 2, 3];

/** SQLite takes a word in double quotes for a string if no column has that name. Here it can only be a name. */
const BEFORE_NAME = /(?:(?<!distinct) from|(?<!vacuum) into| join| update| table| set| as| \.)$/;
/** A setting's value needs no quotes. */
const WITHIN_SETTING = /^ (?:set|pragma) (?:.* )?(?:=|to|\()(?: |$)/s;

/** `before` is the statement so far, in lower case, with a space before each piece. */
function markOf({ kind, text }: Piece, before: string, next: string | undefined): number {
  if (kind === 'doubt') return CUT;
  if (kind === 'blank') return BLANK;
  if (kind === 'literal' || (kind === 'quoted' && next !== '.' && !BEFORE_NAME.test(before))) return VALUE;
  return kind !== 'sign' && !/^[$?]\d/.test(text) && WITHIN_SETTING.test(before) ? VALUE : SHOWN;
}

function raiseMarks(sql: string, dialect: Dialect, marks: Uint8Array): void {
  let before = '';
  let length = 0;
  for (const piece of piecesOf(sql, dialect)) {
    const { start, text } = piece;
    const mark = length > LONGEST_SHOWN ? CUT : markOf(piece, before, sql[start + text.length]);
    for (let at = start; at < start + text.length; at++) marks[at] = Math.max(marks[at]!, mark);
    if (mark === CUT) return;
    if (mark === BLANK) continue;
    const shown = mark === SHOWN ? text.toLowerCase() : '?';
    length += shown.length;
    before = shown === ';' ? '' : `${before} ${shown}`;
  }
}

/**
 * A statement on one short line, with `?` for each literal and without its comments. It ends in `…` where it is
 * too long, or where the rest cannot be read for sure. With no dialect, what any of them would hide is hidden.
 */
export function mask(statement: string, dialect?: Dialect): string {
  const sql = statement.slice(0, LONGEST_READ);
  const marks = new Uint8Array(sql.length);
  for (const each of DIALECTS.includes(dialect!) ? [dialect!] : DIALECTS) raiseMarks(sql, each, marks);
  const cutAt = marks.indexOf(CUT);
  const characters: string[] = [];
  for (let at = 0; at < (cutAt < 0 ? sql.length : cutAt); at++) {
    if (marks[at] === SHOWN) characters.push(sql[at]!);
    else if (marks[at] !== marks[at - 1]) characters.push(marks[at] === VALUE ? '?' : ' ');
  }
  // A quoted name can hold what would forge a line of a log.
  const line = characters
    .join('')
    .replace(/[\s\p{Cc}\p{Cf}]+/gu, ' ')
    .trimStart();
  const isWhole = cutAt < 0 && sql.length === statement.length && line.length <= LONGEST_SHOWN;
  return isWhole ? line.trimEnd() : `${line.slice(0, LONGEST_SHOWN - 1).replace(/\p{Cs}$/u, '')}…`;
}
