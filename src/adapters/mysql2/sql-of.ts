interface Prepared {
  query?: unknown;
  /** The promise API wraps a statement. */
  statement?: Prepared;
}

/** The SQL that a call is to run, if any. To prepare a statement is not to run it. */
export function sqlOfCall(target: Prepared, method: unknown, [first]: readonly unknown[]): unknown {
  if (method !== 'query' && method !== 'execute') return undefined;
  const { query } = target.statement ?? target;
  if (typeof query === 'string') return query;
  return typeof first === 'string' ? first : (first as { sql?: unknown } | undefined)?.sql;
}
