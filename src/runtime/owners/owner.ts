import type { Hold } from '../blocks/hold.js';
import * as is from '../checks.js';
import { OwnerEndedError } from '../errors.js';
import type { Loan } from '../leases/loan.js';
import type { Core } from '../pool/core.js';
import { unwatchAbort, watchAbort } from '../waiting/abort.js';
import type { Waiter } from '../waiting/waiter.js';
import { currentScope, runInScope } from './scope.js';

/** The options of {@link createOwner}. */
export interface OwnerOptions {
  /** Shown in timeouts, leaks and snapshots. Default `owner-1`, `owner-2` and so on. */
  name?: string | undefined;
  /** When it aborts, all that the owner holds is stolen. */
  signal?: AbortSignal | undefined;
  /** Polled by `reap`, `stat` and a checkout that finds the pool full. On `false`, the same as an abort. */
  isAlive?: (() => boolean) | undefined;
}

type Ending = 'owner-ended' | 'owner-aborted' | 'owner-died';

let unnamed = 0;

/** What a thread is to Rails: a unit of work whose connections, in every pool, go back when it is over. */
export class Owner {
  /** Shown in timeouts, leaks and snapshots. */
  readonly name: string;
  #ending: Ending | undefined = undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #isAlive: (() => boolean) | undefined;
  // Private, because they lead to the drivers' objects, which a logged owner must not show.
  #waiters: Set<Waiter> | undefined;
  #loans: Set<Loan> | undefined;
  #stickies: Map<Core, Hold> | undefined;

  /** @internal */
  constructor({ name, signal, isAlive }: OwnerOptions) {
    this.name = name ?? `owner-${++unnamed}`;
    this.#signal = signal;
    this.#isAlive = isAlive;
    if (signal?.aborted) this.#ending = 'owner-aborted';
    else if (signal) watchAbort(signal, this);
  }

  /** False once it has ended or been aborted, and while `isAlive` says no. */
  get alive(): boolean {
    return this.#ending === undefined && !this.hasDiedSilently;
  }

  /** Runs `work`, and all that it starts, as this owner. The owner goes on after `work` returns. */
  run<T>(work: () => T): T {
    is.callable(work, 'The argument of run');
    const blocks = currentScope()?.blocks.filter((block) => block.isRunning) ?? [];
    return runInScope({ owner: this, blocks }, work);
  }

  /**
   * Checks in its sticky connections, steals and reports its unreturned leases, and rejects its waiting
   * checkouts. A running block keeps its connection until it is done. Calling it again is harmless.
   */
  end(): void {
    this.finish(this.hasDiedSilently ? 'owner-died' : 'owner-ended');
  }

  /** @internal */
  get ending(): Ending | undefined {
    return this.#ending;
  }
  /** @internal */
  get waiters(): Set<Waiter> {
    return (this.#waiters ??= new Set());
  }
  /** @internal */
  get loans(): Set<Loan> {
    return (this.#loans ??= new Set());
  }
  /** @internal */
  get stickies(): Map<Core, Hold> {
    return (this.#stickies ??= new Map());
  }
  /** @internal */
  get isPolled(): boolean {
    return this.#isAlive !== undefined;
  }

  /** @internal An `isAlive` that throws has not said no, and a live owner must never be robbed. */
  get hasDiedSilently(): boolean {
    const isAlive = this.#isAlive;
    if (isAlive === undefined || this.#ending !== undefined) return false;
    try {
      return !isAlive();
    } catch {
      return false;
    }
  }

  /** @internal What a checkout of this owner is rejected with, once it is no longer alive. */
  refusal(): unknown {
    if (this.#ending === 'owner-aborted') return this.#signal!.reason;
    return new OwnerEndedError(
      `Owner ${JSON.stringify(this.name)} ${this.#ending === 'owner-ended' ? 'ended' : 'died'} before it got a ` +
        'connection. Await its checkouts before it ends, or detach them with checkout({ owner: null }).',
    );
  }

  /** @internal */
  aborted(): void {
    this.finish('owner-aborted');
  }

  /** @internal Waiters go first, or they would be handed the connections that this frees. */
  finish(ending: Ending): void {
    if (this.#ending !== undefined) return;
    this.#ending = ending;
    if (this.#signal) unwatchAbort(this.#signal, this);
    const cause: unknown = ending === 'owner-aborted' ? this.#signal!.reason : undefined;
    this.#waiters?.forEach((waiter) => waiter.aborted(this.refusal()));
    this.#loans?.forEach((loan) => {
      if (ending !== 'owner-ended' || !loan.isForHold) loan.steal(ending, cause);
    });
    this.#stickies?.forEach((hold) => hold.unstick());
  }
}

export const anOwner: is.Check<Owner> = (value, key) => {
  if (!(value instanceof Owner)) throw is.invalid(key, 'an owner from createOwner()', value);
  return value;
};
