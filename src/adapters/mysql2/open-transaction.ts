import type { Connection } from 'mysql2/promise';
import { EarlyEnds, possiblyCommittedError } from '../shared/outcome.js';
import { endsBetween, readCounters, type Counters, type Signs } from './counters.js';
import { runNext, type Core } from './driver.js';
import { untilAnswered } from './stalls.js';
import { mayWrite, type Kind } from './statements.js';
import { Timeouts } from './timeouts.js';

const LOCK_WAIT_TIMEOUT = 1205;
const DEADLOCK = 1213;

/** Without it, each statement after an early end would commit by itself. A live transaction is not affected. */
export const HOLD_COMMITS = 'SET autocommit = 0';

export interface Status {
  readonly inTransaction: boolean;
  readonly autocommit: boolean;
}

/** A statement that has been answered. */
export interface Answered {
  readonly sql: string;
  readonly kind: Kind;
  /** Set if it failed. */
  readonly errno: number | undefined;
}

/** Follows the transaction of `pool.transaction` or `pool.pin`, to learn if a statement in it ends it, and how. */
export class OpenTransaction {
  readonly ends = new EarlyEnds();
  readonly timeouts = new Timeouts();
  /** As it was when the transaction began. */
  readonly autocommit: boolean;
  /** The adapter itself is ending the transaction. */
  isMuted = false;

  readonly #core: Core;
  #status: Status;
  #hasWork = false;
  /** Statements that commit by their nature, and have been queued but not judged. */
  #commitsUnderWay = 0;
  /** An error has no status, so its statement is judged by that of the next. */
  #failed: Answered | undefined;
  #opaque: { before: Promise<Counters>; signs: Signs } | undefined;

  constructor(core: Core, status: Status) {
    this.#core = core;
    this.#status = status;
    this.autocommit = status.autocommit;
  }

  /** Called before a statement is queued. */
  onSend(kind: Kind, connection: Connection): void {
    if (this.#commits(kind)) this.#commitsUnderWay++;
    if (kind !== 'opaque') return;
    this.#opaque ??= {
      before: readCounters(connection),
      signs: { closed: false, deadlocked: false, lackedAutocommit: false },
    };
  }

  /** Called before the next statement starts. */
  onAnswered(statement: Answered, status: Status): void {
    const isHold = statement.sql === HOLD_COMMITS;
    if (statement.errno !== undefined) {
      this.#failed ??= statement;
      if (!isHold && !this.isMuted) runNext(this.#core, HOLD_COMMITS);
      return;
    }
    if (!this.isMuted) {
      if (this.#failed || !isHold) this.#judge(this.#failed ?? statement, status);
      if (!status.inTransaction && status.autocommit && !isHold) runNext(this.#core, HOLD_COMMITS);
    }
    this.#failed = undefined;
    this.#status = status;
  }

  /** Brings `ends` up to date. Asking only now leaves a CALL's warnings and row count to its caller. */
  async settle(view: Connection): Promise<void> {
    if (this.#core._command || this.#core._paused) await untilAnswered(view, this.#core);
    if (this.#opaque === undefined) return;
    const { before, signs } = this.#opaque;
    this.#opaque = undefined;
    this.ends.add(...endsBetween(await before, await readCounters(view), signs));
  }

  /** What can be said of it without asking the server any more. */
  get doubt(): Error | undefined {
    const isUnsure = this.#opaque !== undefined || this.#commitsUnderWay > 0;
    return this.ends.doubt() ?? (isUnsure ? possiblyCommittedError() : undefined);
  }

  #commits(kind: Kind): boolean {
    return !this.isMuted && (kind === 'schema' || kind === 'commit');
  }

  #judge({ sql, kind, errno }: Answered, status: Status): void {
    if (this.#commits(kind)) this.#commitsUnderWay--;
    const closed = this.#status.inTransaction && !status.inTransaction;
    const deadlocked = errno === DEADLOCK || (closed && errno === LOCK_WAIT_TIMEOUT);
    const succeeded = errno === undefined;
    if (kind === 'opaque' && this.#opaque) {
      const { signs } = this.#opaque;
      signs.closed ||= closed;
      signs.deadlocked ||= deadlocked;
      signs.lackedAutocommit ||= !this.#status.autocommit;
      this.#hasWork = true;
    } else if (kind === 'schema') {
      this.#hasWork ||= succeeded;
      if (succeeded || closed) this.#onCommit();
    } else if (succeeded ? kind === 'rollback' : closed || deadlocked) {
      this.ends.add('rollback');
      this.#hasWork = false;
    } else if (succeeded && (closed || kind === 'commit')) this.#onCommit();
    else this.#hasWork ||= succeeded && mayWrite(sql, kind);
  }

  #onCommit(): void {
    this.ends.add(this.#hasWork ? 'commit' : 'empty-commit');
    this.#hasWork = false;
  }
}
