/** How much of a statement is ever read to show it. */
export const LONGEST_READ = 16_384;

/** What to keep of a statement in order to show it later. One character more than is read tells that it went on. */
export function excerptOf(sql: string): string {
  // A slice alone would keep the whole text alive.
  return sql.length > LONGEST_READ ? structuredClone(sql.slice(0, LONGEST_READ + 1)) : sql;
}
