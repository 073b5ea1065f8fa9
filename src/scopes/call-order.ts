import { UsageError } from '../runtime/errors.js';
import type { Delay, Party } from '../views/index.js';
import type { Line } from './line.js';
import type { Patience } from './wait.js';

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
  readonly #gate: { readonly line: Line };
  #queues: WeakMap<Party, Queue> | undefined = undefined;
  /** Whose call is being made now that its wait is over. It is asked about again, and is ahead of the rest. */
  #resuming: Party | undefined = undefined;

  constructor(gate: { readonly line: Line }) {
    this.#gate = gate;
  }

  /** Whether a new call of this lease would be behind others. */
  hasCallsOf(party: Party): boolean {
    return this.#resuming !== party && Boolean(this.#queues?.get(party)?.calls.size);
  }

  /** For a call that the later ones of its lease may pass. */
  alone(patience: Patience, mustWait: () => boolean, giveUp: () => void): Delay {
    return {
      refusal: () => (giveUp(), cannotWaitError()),
      wait: (proceed, fail) =>
        this.#gate.line.join(patience, mustWait, 'ofBegin', proceed, (error) => (giveUp(), fail(error))),
    };
  }

  /**
   * For a call that waits for the earlier ones of its lease, and for as long as `mustWait` says. That says the same
   * for all calls with the same `alike`.
   */
  inTurn(
    party: Party,
    patience: () => Patience,
    mustWait?: () => boolean,
    alike?: object,
  ): Delay | undefined {
    if (!this.hasCallsOf(party) && !mustWait?.()) return undefined;
    return {
      refusal: cannotWaitError,
      wait: (proceed, fail) => this.#enqueue(party, patience(), mustWait, proceed, fail, alike),
    };
  }

  #enqueue(
    party: Party,
    patience: Patience,
    mustWait: (() => boolean) | undefined,
    proceed: () => void,
    fail: (error: unknown) => void,
    alike: object | undefined,
  ): void {
    const queues = (this.#queues ??= new WeakMap());
    const queue: Queue = queues.get(party) ?? { calls: new Set() };
    queues.set(party, queue);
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
      if (queue.failure === undefined) queues.delete(party);
      queue.failure ??= { cause };
      this.#gate.line.review();
      fail(cause);
    };
    const isHeld = (): boolean => !queue.failure && (!isFirst() || mustWait?.() === true);
    this.#gate.line.join(
      patience,
      isHeld,
      'ofBegin',
      resume,
      giveUp,
      queue.calls.size === 1 ? alike : undefined,
    );
  }
}
