import { UsageError } from '../runtime/errors.js';
import type { Lender } from '../runtime/lender.js';
import type { Delay, Party } from '../views/index.js';
import type { Line } from './line.js';
import { Patience } from './wait.js';

function cannotWaitError(): Error {
  return new UsageError(
    'This BEGIN has to wait for another transaction on the same connection, and cannot, because it is ' +
      'synchronous. Under a pin, or within transaction(), finish one transaction before you begin the next.',
  );
}

/** The waiting calls of one lease, oldest first. */
interface Queue {
  readonly calls: Set<() => void>;
  failure?: { readonly cause: unknown };
}

/** Holds up the calls that must wait for a borrower's transaction, and keeps those of one lease in order. */
export class CallOrder {
  readonly #lender: Lender;
  readonly #ground: { readonly line: Line };
  readonly #queues = new WeakMap<Party, Queue>();
  /** Whose call is being made now that its wait is over. It is asked about again, and is ahead of the rest. */
  #resuming: Party | undefined = undefined;

  constructor(lender: Lender, ground: { readonly line: Line }) {
    this.#lender = lender;
    this.#ground = ground;
  }

  /** For a call that the later ones of its lease may pass. */
  alone(mustWait: () => boolean, giveUp: () => void): Delay | undefined {
    if (!mustWait()) return undefined;
    return {
      refusal: () => (giveUp(), cannotWaitError()),
      wait: (proceed, fail) => this.#join(mustWait, proceed, (error) => (giveUp(), fail(error))),
    };
  }

  /** For a call that waits for the earlier ones of its lease, and for as long as `mustWait` says. */
  inTurn(party: Party, mustWait?: () => boolean): Delay | undefined {
    const isBehind = this.#resuming !== party && Boolean(this.#queues.get(party)?.calls.size);
    if (!isBehind && !mustWait?.()) return undefined;
    return {
      refusal: cannotWaitError,
      wait: (proceed, fail) => this.#enqueue(party, mustWait, proceed, fail),
    };
  }

  #enqueue(
    party: Party,
    mustWait: (() => boolean) | undefined,
    proceed: () => void,
    fail: (error: unknown) => void,
  ): void {
    const queue = this.#queues.get(party) ?? { calls: new Set() };
    this.#queues.set(party, queue);
    queue.calls.add(proceed);
    const isFirst = (): boolean => queue.calls.values().next().value === proceed;
    const resume = (): void => {
      if (queue.failure) return fail(queue.failure.cause);
      queue.calls.delete(proceed);
      this.#resuming = party;
      proceed();
      this.#resuming = undefined;
    };
    // Those behind it fail with it: without their BEGIN, each would stand by itself.
    const giveUp = (cause: unknown): void => {
      if (queue.failure === undefined) this.#queues.delete(party);
      queue.failure ??= { cause };
      this.#ground.line.review();
      fail(cause);
    };
    this.#join(() => !queue.failure && (!isFirst() || mustWait?.() === true), resume, giveUp);
  }

  #join(mustWait: () => boolean, resolve: () => void, reject: (error: unknown) => void): void {
    this.#ground.line.join(new Patience(this.#lender), mustWait, 'ofBegin', resolve, reject);
  }
}
