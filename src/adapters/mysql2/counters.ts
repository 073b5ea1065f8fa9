import type { Connection } from 'mysql2/promise';
import type { EarlyEnd } from '../shared/outcome.js';
import { ask } from './driver.js';

/** How many statements of each kind a session has run, those inside procedures included. */
export type Counters = ReadonlyMap<string, number>;

export const COUNTERS = "SHOW SESSION STATUS WHERE Variable_name LIKE 'Com%' AND Value <> '0'";
/** MySQL counts a temporary table, which commits nothing, as any other. */
const SCHEMA_CHANGE =
  /^Com_(create|alter|drop|rename|truncate|grant|revoke|lock|analyze|optimize|repair|flush)(?!_temporary)/;

/** Empty where a server or proxy keeps none. */
export async function readCounters(db: Connection): Promise<Counters> {
  const rows = await ask(db, COUNTERS).catch(() => []);
  return new Map(rows.map(([name, value]) => [name!, Number(value)]));
}

/** What was seen of opaque statements from outside. */
export interface Signs {
  /** One of them left no transaction open. */
  closed: boolean;
  /** One failed with an error that rolls back. */
  deadlocked: boolean;
  /** One ran with autocommit off, where a new transaction begins unseen after a commit. */
  lackedAutocommit: boolean;
}

/** What opaque statements did to the transaction around them. The counters tell what ran, but not in which order. */
export function endsBetween(before: Counters, after: Counters, signs: Signs): EarlyEnd[] {
  if (before.size === 0 || after.size === 0) return signs.closed ? ['possible-commit', 'rollback'] : [];
  const count = (name: string): number => (after.get(name) ?? 0) - (before.get(name) ?? 0);
  const [begins, commits] = [count('Com_begin'), count('Com_commit')];
  const rollbacks = count('Com_rollback') + Number(signs.deadlocked);
  const changedSchema = [...after.keys()].some((name) => SCHEMA_CHANGE.test(name) && count(name) > 0);

  if (rollbacks > 0) {
    if (begins + commits === 0 && !changedSchema) return ['rollback'];
    // Only the rollback can have closed what a BEGIN opened, so the BEGIN, which commits, came first.
    const beganFirst = signs.closed && begins > 0 && commits === 0 && count('Com_rollback') <= 1;
    return [beganFirst ? 'commit' : 'possible-commit', 'rollback'];
  }
  if (begins + commits > 0 || (signs.closed && changedSchema)) return ['commit'];
  if (signs.closed) return ['possible-commit', 'rollback'];
  return changedSchema && signs.lackedAutocommit ? ['possible-commit'] : [];
}
