import type { EarlyEnd } from '../shared/outcome.js';
import { ask, type Core } from './driver.js';
import type { Kind } from './statements.js';

/** How many statements of the kinds that end a transaction a session has run, those inside procedures included. */
export type Counts = Record<'begin' | 'commit' | 'rollback' | 'schema', number>;

/** Among the counters' names. MySQL counts a temporary table, which commits nothing, as any other. */
const SCHEMA_CHANGE =
  /^Com_(create|alter|drop|rename|truncate|grant|revoke|lock|analyze|optimize|repair|flush)(?!_temporary)/;

/** The server's counters of statements, by name. Empty where a server or proxy keeps none. */
export async function readCounters(core: Core): Promise<Map<string, number>> {
  const sql = "SHOW SESSION STATUS WHERE Variable_name LIKE 'Com%' AND Value <> '0'";
  const rows = await ask(core, sql).catch(() => []);
  return new Map(rows.map(([name, value]) => [name!, Number(value)]));
}

/**
 * What the server's counters stand at. Only they tell whether a procedure committed or rolled back, by how they
 * differ afterwards. Reading them replaces the warnings and the `found_rows()` that a borrower may want next, so
 * this counts along instead.
 */
export class Counters {
  /** False once a statement has run whose count is not known. */
  isExact = false;
  /** False behind a proxy, where other clients may move the same counters. */
  areOwn = false;
  readonly #core: Core;
  #counts: Counts | undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  /** Undefined if the server keeps none. */
  get counts(): Counts | undefined {
    return this.#counts && { ...this.#counts };
  }

  /** A login starts them at nought. */
  restart(): void {
    this.#counts = { begin: 0, commit: 0, rollback: 0, schema: 0 };
    this.isExact = true;
  }

  count(kind: Kind, hasFailed: boolean): void {
    if (kind === 'plain' || kind === 'inert' || kind === 'mode' || kind === 'other') return;
    if (kind === 'opaque' || kind === 'temporary' || kind === 'schema' || hasFailed) this.isExact = false;
    if (kind !== 'opaque' && kind !== 'temporary' && !hasFailed && this.#counts) this.#counts[kind]++;
  }

  async read(): Promise<Counts | undefined> {
    const counters = await readCounters(this.#core);
    const of = (name: string): number => counters.get(`Com_${name}`) ?? 0;
    const schema = [...counters].reduce(
      (sum, [name, value]) => sum + (SCHEMA_CHANGE.test(name) ? value : 0),
      0,
    );
    const counts = { begin: of('begin'), commit: of('commit'), rollback: of('rollback'), schema };
    this.isExact = true;
    this.#counts = counters.size > 0 ? counts : undefined;
    return this.counts;
  }
}

/** What was seen of opaque statements from outside. */
export interface Signs {
  /** One of them left no transaction open. */
  closed: boolean;
  /** One failed with an error that rolls back. */
  deadlocked: boolean;
  /** One began or ended with autocommit off, where a new transaction begins unseen after a commit. */
  lackedAutocommit: boolean;
}

/** What opaque statements did to the transaction around them. The counters tell what ran, but not in which order. */
export function endsBetween(before: Counts | undefined, after: Counts | undefined, signs: Signs): EarlyEnd[] {
  if (!before || !after) return signs.closed ? ['possible-commit', 'rollback'] : [];
  const count = (kind: keyof Counts): number => after[kind] - before[kind];
  const [begins, commits] = [count('begin'), count('commit')];
  const changedSchema = count('schema') > 0;

  if (count('rollback') > 0 || signs.deadlocked) {
    if (begins + commits === 0 && !changedSchema) return ['rollback'];
    // Only the rollback can have closed what a BEGIN opened, so the BEGIN, which commits, came first.
    const beganFirst = signs.closed && begins > 0 && commits === 0 && count('rollback') <= 1;
    return [beganFirst ? 'commit' : 'possible-commit', 'rollback'];
  }
  if (begins + commits > 0 || (signs.closed && changedSchema)) return ['commit'];
  if (signs.closed) return ['possible-commit', 'rollback'];
  return changedSchema && signs.lackedAutocommit ? ['possible-commit'] : [];
}
