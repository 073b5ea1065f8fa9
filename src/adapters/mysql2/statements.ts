// What the server's status leaves out has to be read from the SQL. A false match is always the safe mistake.

/** Takes locks that outlive a transaction, and bar the session from every other table. */
export const LOCKS_TABLES = /\block\s+tables?\b|\bwith\s+read\s+lock\b|\bfor\s+export\b/i;

/** Sets the isolation or access of the next transaction, whoever begins it. */
export const SETS_NEXT_TRANSACTION = /\bset\s+(transaction\b|@@(tx|transaction)_)/i;

export const SETS_ROLE = /\bset\s+role\b/i;

/** For a server or proxy that does not report a change of database. */
export const CHANGES_DATABASE = /^\s*use\b/i;

const PLAIN = /^\s*(select|insert|update|delete|replace|with)\b/i;
const SEVERAL = /;\s*\S/;
const COMMITS =
  /(^|;|\*\/)\s*(commit|create|alter|drop|rename|truncate|grant|revoke|(un)?lock|analyze|optimize|repair|flush)\b/im;

/** Whether a statement can neither begin a transaction nor change autocommit, not even through a trigger. */
export function isPlain(sql: string): boolean {
  return PLAIN.test(sql) && !SEVERAL.test(sql);
}

/** Whether a statement that ended a transaction is sure to have committed it. */
export function commits(sql: string): boolean {
  return COMMITS.test(sql) && !/\brollback\b/i.test(sql);
}
