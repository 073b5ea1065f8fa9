import * as is from '../runtime/checks.js';
import { processWide, recognizeAcrossCopies } from '../runtime/copies.js';
import { OwnerEndedError } from '../runtime/errors.js';
import { RETURNED, unwatchAbort, watchAbort, type LeaseRecord } from '../runtime/lender.js';
import { currentScope, runInScope, runningSequels, stillMatters, type ScopeOwner } from './scope.js';
import { keptInScope } from './thenables.js';

/** The options of {@link createOwner}. */
export interface OwnerOptions {
  /** Shown in timeouts, leaks and snapshots. Default `owner-1`, `owner-2` and so on. */
  name?: string | undefined;
  /** When it aborts, all that the owner holds is stolen. */
  signal?: AbortSignal | undefined;
  /** Polled by `reap`, `stat` and a checkout that finds the pool full. On `false`, the same as an abort. */
  isAlive?: (() => boolean) | undefined;
}

/** What a thread is to Rails: a unit of work whose connections, in every pool, go back when it is over. */
export interface Owner {
  /** Shown in timeouts, leaks and snapshots. */
  readonly name: string;
  /** False once it has ended or been aborted, and while `isAlive` says no. */
  readonly alive: boolean;
  /** Runs `work`, and all that it starts, as this owner. The owner goes on after `work` returns. */
  run<T>(work: () => T): T;
  /**
   * Checks in its sticky connections, steals and reports its unreturned leases, and rejects its waiting
   * checkouts. A running block keeps its connection until it is done. Calling it again is harmless.
   */
  end(): void;
}

type Ending = 'owner-ended' | 'owner-aborted' | 'owner-died';

const unnamed = processWide('unnamed owners', () => ({ count: 0 }));

/** The pools' side of an owner. */
export class OwnerRecord implements Owner, ScopeOwner {
  readonly name: string;
  #ending: Ending | undefined = undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #isAlive: (() => boolean) | undefined;
  // Private, because they lead to the drivers' objects, which a logged owner must not show.
  #leases: Set<LeaseRecord> | undefined;

  constructor({ name, signal, isAlive }: OwnerOptions) {
    this.name = name ?? `owner-${++unnamed.count}`;
    this.#signal = signal;
    this.#isAlive = isAlive;
    if (signal?.aborted) this.#ending = 'owner-aborted';
    else if (signal) watchAbort(signal, this);
  }

  get alive(): boolean {
    return this.#ending === undefined && !this.hasDiedSilently;
  }
  get ending(): Ending | undefined {
    return this.#ending;
  }
  get leases(): Set<LeaseRecord> {
    return (this.#leases ??= this.createLeases());
  }
  get isPolled(): boolean {
    return this.#isAlive !== undefined;
  }
  get sparesBlocks(): boolean {
    return false;
  }

  /** An `isAlive` that throws has not said no, and a live owner must never be robbed. */
  get hasDiedSilently(): boolean {
    const isAlive = this.#isAlive;
    if (isAlive === undefined || this.#ending !== undefined) return false;
    try {
      return !isAlive();
    } catch {
      return false;
    }
  }

  protected createLeases(): Set<LeaseRecord> {
    return new Set();
  }

  run<T>(work: () => T): T {
    is.callable(work, 'The argument of run');
    const outer = currentScope();
    const blocks = outer?.blocks.filter(stillMatters) ?? [];
    return runInScope({ owner: this, blocks, sequels: runningSequels(outer) }, () => keptInScope(work()));
  }

  end(): void {
    this.finish(this.hasDiedSilently ? 'owner-died' : 'owner-ended');
  }

  aborted(): void {
    this.finish('owner-aborted');
  }

  /** What a checkout of this owner is rejected with, once it is no longer alive. */
  refusal(): unknown {
    if (this.#ending === 'owner-aborted') return this.#signal!.reason;
    return new OwnerEndedError(
      `Owner ${JSON.stringify(this.name)} ${this.#ending === 'owner-ended' ? 'ended' : 'died'} before it got a ` +
        'connection. Await its checkouts before it ends, or detach them with checkout({ owner: null }).',
    );
  }

  finish(reason: Ending): void {
    if (this.#ending !== undefined) return;
    this.#ending = reason;
    if (this.#signal) unwatchAbort(this.#signal, this);
    const event = reason === 'owner-ended' ? 'OWNER_ENDED' : 'OWNER_DIED';
    const cause: unknown = reason === 'owner-aborted' ? this.#signal!.reason : undefined;
    // Waiters go first, or they would be handed the connections that this frees.
    this.#leases?.forEach((lease) => lease.is('waiting') && lease.send(event, { refusal: this.refusal() }));
    this.#leases?.forEach((lease) => {
      const isCheckin = event === 'OWNER_ENDED' && lease.is('byOwner');
      if (lease.is('held')) lease.send(event, isCheckin ? RETURNED : { reason, cause });
    });
  }
}

recognizeAcrossCopies(OwnerRecord, 'Owner');

export const anOwner: is.Check<OwnerRecord> = (value, key) => {
  if (!(value instanceof OwnerRecord)) throw is.invalid(key, 'an owner from createOwner()', value);
  return value;
};
