import { statementsOf } from '../../sql/lexer.js';
import { transactionTextOf } from '../shared/sql-transactions.js';

/** A false match is the safe mistake, so quotes and comments are read too. A pragma without a value only reads. */
export function mayChangeSession(sql: string): boolean {
  if (/\b(attach|detach|temp|temporary|load_extension)\b/i.test(sql)) return true;
  const pragmaAt = sql.search(/\bpragma\b/i);
  return pragmaAt !== -1 && /[=(]/.test(sql.slice(pragmaAt));
}

/** The statements in some SQL that end a transaction, in order. */
export function endsIn(sql: string): ('commit' | 'rollback')[] {
  const steps = transactionTextOf(sql, 'sqlite')?.steps ?? [];
  return steps.map(({ kind }) => kind).filter((kind) => kind === 'commit' || kind === 'rollback');
}

/** Releasing the outermost savepoint commits too. */
export function mayCommit(sql: string): boolean {
  return /^(COMMIT|END|RELEASE)\b/.test(statementsOf(sql, 'sqlite')[0]?.words ?? '');
}
