// What the server's status leaves out has to be read from the SQL. A false match is always the safe mistake.

/** Takes locks that outlive a transaction, and bar the session from every other table. */
export const LOCKS_TABLES = /\block\s+tables?\b|\bwith\s+read\s+lock\b|\bfor\s+export\b/i;

/** Takes locks that neither a rollback nor UNLOCK TABLES ends. */
export const LOCKS_FOR_GOOD =
  /\block\s+instance\b|\bbackup\s+(stage|lock)\b|\bhandler\b(?!\s+for\b)[^;]*\bopen\b/i;

/** Sets the isolation or access of the next transaction, whoever begins it. */
export const SETS_NEXT_TRANSACTION = /\bset\s+(transaction\b|@@(tx|transaction)_)/i;

export const MAY_SET_ROLE = /\b(role|call|execute)\b/i;

/** For a server or proxy that does not report a change of database. */
export const CHANGES_DATABASE = /(^|;)\s*use\b/i;

/** A prepared statement keeps the database and the syntax that it was prepared with. */
export const CHANGES_PARSING = /\b(use|sql_mode|names|charset|character|character_set_\w+|collation_\w+)\b/i;

/** A comment that opens with `/*!` is code. */
const COMMENT = String.raw`/\*(?!M?!)[^*]*\*+(?:[^/*][^*]*\*+)*/|(?:--(?=\s)|#)[^\n]*`;
const LEADING = new RegExp(String.raw`^(?:[\s(]+|${COMMENT})+`);
const QUOTED_OR_COMMENT = new RegExp(String.raw`('[^']*'|"[^"]*"|\x60[^\x60]*\x60)|${COMMENT}`, 'g');

/** The text with its comments, for a quote may have been misread, and then without them. */
export function wordsOf(sql: string): string {
  return `${sql};${sql.replace(QUOTED_OR_COMMENT, (_, quoted?: string) => quoted ?? ' ')}`;
}

/** Can neither begin nor commit a transaction, nor change autocommit, not even through a trigger. */
const PLAIN = /^(?:select|insert|update|delete|replace|with)\b/i;

/** What a statement can do to a transaction. The first match counts. */
const KINDS = [
  ['plain', PLAIN],
  ['inert', /^(show|explain|describe|desc|savepoint|release|rollback(\s+work)?\s+to)\b/i],
  ['rollback', /^rollback(\s+(work|and|no|chain|release))*[\s;]*$/i],
  ['commit', /^(commit\b|start\s+transaction\b|begin(\s+work)?[\s;]*$)/i],
  // The status tells if one of these ended it.
  [
    'other',
    /^(set(?!\s+(statement|password)\b)|do|load|use|unlock|(create|drop)(\s+or\s+replace)?\s+temporary)\b/i,
  ],
  // Commits before it runs, and so even if it fails.
  [
    'schema',
    /^(create|alter|drop(?!\s+prepare)|rename|truncate|grant|revoke|lock|optimize|repair|flush|analyze\s+table)\b/i,
  ],
] as const;

/** An opaque statement, such as a CALL or several in one, can do anything. */
export type Kind = (typeof KINDS)[number][0] | 'opaque';

export function kindOfSql(sql: string, maybeSeveral: boolean): Kind {
  if (maybeSeveral && /;\s*\S/.test(sql)) return 'opaque';
  if (PLAIN.test(sql)) return 'plain';
  const start = sql.replace(LEADING, '');
  return KINDS.find(([, pattern]) => pattern.test(start))?.[0] ?? 'opaque';
}

/** A query with no brackets calls no function. */
export function mayWrite(sql: string, kind: Kind): boolean {
  return kind !== 'inert' && !/^\s*select\b[^(]*$/i.test(sql);
}

const ASSIGNS = /:=|\b(get_lock|\w+_get_(read|write)_locks)\b|\blast_insert_id\s*\(\s*[^\s)]/i;
/** The adapter's own, whose effects ordinary cleaning undoes. */
const UNDONE = /^set (autocommit = [01]|transaction isolation level [a-z ]+)$/i;

export function mayChangeSession(sql: string, kind: Kind): boolean {
  if (kind === 'other') return !UNDONE.test(sql);
  if (kind === 'schema' || kind === 'opaque' || ASSIGNS.test(sql)) return true;
  return sql.includes('@') && /\binto\b/i.test(sql) && !/^(insert|replace)\b/i.test(sql.replace(LEADING, ''));
}
