// What must be known of a statement before it is sent, and what the server does not report. Strings are passed
// over, so a value takes no part.
import { SqlReader, type Escapes } from '../../sql/reader.js';

/** Can neither begin nor commit a transaction, nor change autocommit, not even through a trigger. */
const PLAIN = ['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'REPLACE', 'WITH', 'VALUES', 'TABLE'];

/** The first words of each kind of statement, where `;` is its end. The longest match counts. */
const KINDS = {
  plain: PLAIN.join(),
  inert: 'SHOW,EXPLAIN,DESCRIBE,DESC,GET,SAVEPOINT,RELEASE,ROLLBACK TO,ROLLBACK WORK TO',
  begin: 'START TRANSACTION,BEGIN ;',
  commit: 'COMMIT',
  rollback: 'ROLLBACK',
  /** Ordinary cleaning undoes these. */
  mode: 'SET TRANSACTION,SET AUTOCOMMIT = 0 ;,SET AUTOCOMMIT = 1 ;',
  /** The status tells if one of these has ended a transaction. */
  other: 'SET,DO,LOAD,USE,UNLOCK,HANDLER,PREPARE,DEALLOCATE,DROP PREPARE',
  temporary: 'CREATE TEMPORARY,CREATE OR REPLACE TEMPORARY,DROP TEMPORARY',
  /** Commits before it runs, and so even if it fails. */
  schema: 'CREATE,ALTER,DROP,RENAME,TRUNCATE,GRANT,REVOKE,LOCK,OPTIMIZE,REPAIR,FLUSH,ANALYZE TABLE',
  /** Can do anything, as can a CALL, several statements in one, and whatever else is not listed. */
  opaque: 'SET STATEMENT,SET PASSWORD',
};

const EFFECTS = {
  /** UNLOCK TABLES ends them. The lock of a FLUSH is not reported. */
  locks: 'LOCK,FLUSH',
  /** Neither reported, nor ended by a rollback or UNLOCK TABLES. */
  'lasting-locks': 'LOCK INSTANCE,BACKUP STAGE,BACKUP LOCK,HANDLER',
  /** With autocommit on, one that is set outside a transaction is lost at once. */
  savepoint: 'SAVEPOINT',
  // These two matter only where there are no trackers.
  database: 'USE',
  variables: 'SET',
};

export type Kind = keyof typeof KINDS;
export type Effect = keyof typeof EFFECTS | 'trackers';

export interface Reading {
  readonly kind: Kind;
  readonly effects: readonly Effect[];
}

/** Enough for the longest entry of the tables. */
const FIRST_WORDS = 5;
/** In a block that MariaDB runs at once, a statement may follow these. */
const BEFORE_STATEMENT = ['ATOMIC', 'BEGIN', 'THEN', 'ELSE', 'DO', 'LOOP', 'REPEAT'];

function lookUpIn<Name extends string>(table: Record<Name, string>): (words: string[]) => Name | undefined {
  const entries = Object.entries(table) as [Name, string][];
  const names = new Map(entries.flatMap(([name, starts]) => starts.split(',').map((start) => [start, name])));
  return (words) => {
    let [start, found]: [string, Name?] = [''];
    for (const word of words) found = names.get((start += start ? ` ${word}` : word)) ?? found;
    return found;
  };
}

const kindOf = lookUpIn(KINDS);
const effectOf = lookUpIn(EFFECTS);
const PLAIN_READING: Reading = { kind: 'plain', effects: [] };

function readerOf(sql: string, escapes: Escapes): SqlReader {
  const reader = new SqlReader(sql, 'mysql', escapes);
  reader.nextStatement();
  while (reader.take('('));
  return reader;
}

/** Reads to the end of a statement, or in a stored program to that of one of its own. */
function readOne(reader: SqlReader, escapes: Escapes, effects: Set<Effect>): Kind {
  const words: string[] = [];
  // Whether the server runs a `/*!` comment depends on its version.
  let isCertain = true;
  for (; reader.kind !== 'end' && !reader.take(';'); reader.next()) {
    const [verb] = words;
    if (words.length < FIRST_WORDS) {
      words.push(reader.word);
      isCertain &&= !reader.isConditional;
    }
    if (verb === 'SET') {
      if (reader.word.includes('SESSION_TRACK_')) effects.add('trackers');
    } else if (
      reader.kind === 'text' &&
      words.length <= 4 &&
      (verb === 'PREPARE' || words[1] === 'IMMEDIATE')
    ) {
      // This string is code.
      const inner = readerOf(reader.sql.slice(reader.start + 1, reader.end - 1), escapes);
      const effect = effectOf(inner.takeWords(FIRST_WORDS));
      if (effect) effects.add(effect);
    } else if (reader.depth === 0 && reader.isAny(BEFORE_STATEMENT) && !kindOf(words)) {
      reader.next();
      reader.take('WORK');
      break;
    }
  }
  const effect = effectOf(words);
  if (effect) effects.add(effect);
  return (isCertain && kindOf([...words, ';'])) || 'opaque';
}

function read(sql: string, escapes: Escapes, maybeSeveral: boolean): Reading {
  const first = readerOf(sql, escapes);
  const isPlain = first.isAny(PLAIN) && !first.isConditional;
  if (isPlain && !(maybeSeveral && first.nextStatement())) return PLAIN_READING;

  const reader = readerOf(sql, escapes);
  const effects = new Set<Effect>();
  let kind = readOne(reader, escapes, effects);
  // Otherwise all that can follow is the body of a program that is being stored.
  if (maybeSeveral || kind !== 'schema')
    for (; reader.kind !== 'end' || reader.nextStatement(); kind = 'opaque')
      readOne(reader, escapes, effects);
  return { kind, effects: [...effects] };
}

const inBothCases = (texts: string[]): string[] => texts.flatMap((text) => [text, text.toLowerCase()]);

// Nearly all that an application sends is told from these two, for a fraction of what a reader costs.
const USUAL_STARTS = new Map(
  inBothCases(['SELECT ', 'INSERT ', 'UPDATE ', 'DELETE ']).map((start) => [start.charCodeAt(0), start]),
);
const USUAL_TEXTS = new Map(
  inBothCases(['START TRANSACTION', 'BEGIN', 'COMMIT', 'ROLLBACK']).map((sql) => [
    sql,
    read(sql, 'both', false),
  ]),
);

/** `maybeSeveral` says that the server takes several statements in one text. */
export function readStatement(sql: string, escapes: Escapes, maybeSeveral: boolean): Reading {
  const start = USUAL_STARTS.get(sql.charCodeAt(0));
  if (start && sql.startsWith(start) && !(maybeSeveral && sql.includes(';'))) return PLAIN_READING;
  return (sql.length < 20 && USUAL_TEXTS.get(sql)) || read(sql, escapes, maybeSeveral);
}

/** GET_LOCK, and the functions of MySQL's locking service. */
function isLockFunction(reader: SqlReader): boolean {
  const name = reader.kind === 'word' || reader.kind === 'name' ? reader.unquoted : '';
  return name === 'GET_LOCK' || name.endsWith('_GET_READ_LOCKS') || name.endsWith('_GET_WRITE_LOCKS');
}

/** Whether `_LOCK` is anywhere in the text, in any case. */
function mentionsLock(sql: string): boolean {
  for (let at = sql.indexOf('_') + 1; at > 0; at = sql.indexOf('_', at) + 1)
    if ((sql[at] === 'l' || sql[at] === 'L') && sql.slice(at, at + 4).toUpperCase() === 'LOCK') return true;
  return false;
}

/** Asked of every statement, so most are told without the lexer. */
export function takesNamedLock(sql: string, escapes: Escapes): boolean {
  if (!mentionsLock(sql)) return false;
  const reader = new SqlReader(sql, 'mysql', escapes);
  while (reader.nextStatement()) while (reader.next()) if (isLockFunction(reader)) return true;
  return false;
}

/** Whether one statement sets a user variable or takes a named lock on its way. No tracker reports these. */
export function assigns(sql: string, escapes: Escapes): boolean {
  const reader = readerOf(sql, escapes);
  if (reader.is('GET')) return true;
  while (reader.kind !== 'end') {
    if (isLockFunction(reader)) return true;
    if (reader.take('LAST_INSERT_ID')) {
      if (reader.take('(') && !reader.is(')')) return true;
    } else if (reader.take('INTO')) {
      if (reader.kind === 'variable') return true;
    } else if (reader.take(':')) {
      if (reader.is('=')) return true;
    } else reader.next();
  }
  return false;
}
