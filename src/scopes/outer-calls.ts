import { UsageError } from '../runtime/errors.js';
import type { Lender } from '../runtime/lender.js';
import type { CallFacts } from '../views/index.js';
import type { SharedConnection } from './borrowed-transaction.js';
import { LOST_WRITE, SILENCE_MS, Silence, warnOfHoldUp } from './silence.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

/** A BEGIN or a COMMIT cannot be let into a savepoint that may end before it does. */
const REFUSED_AFTER_MS = 30_000;

function noTurnError(): Error {
  return new UsageError(
    `This call was not sent. It had to wait for a nested transaction() that has been silent for ${REFUSED_AFTER_MS} ms, ` +
      'and so seems to be awaiting it. Await such work before that transaction begins, or start it in that block.',
  );
}

/** What the gate knows of one call that has to wait. */
export interface OuterCall {
  /** The transaction that it belongs to by now. */
  own(): Transaction | undefined;
  mustWait(): boolean;
  /** Its wait is over in the usual way. */
  resume(): void;
  readonly facts: CallFacts | undefined;
  readonly proceed: () => void;
  readonly fail: (error: unknown) => void;
}

/**
 * The calls of a joined transaction that wait for a nested one. An ORM sends a query some ticks after it was asked
 * to, so the nested one may have begun meanwhile, and be awaiting it. If that falls silent, they are let in, in order.
 */
export class OuterCalls {
  /** That of the innermost transaction. */
  readonly silence: Silence;
  readonly #lender: Lender;
  readonly #gate: SharedConnection & { readonly isHeld: boolean };
  readonly #calls = new Set<OuterCall>();

  constructor(lender: Lender, gate: SharedConnection & { readonly isHeld: boolean }) {
    this.#lender = lender;
    this.#gate = gate;
    this.silence = new Silence(gate.lease, () => gate.line.review());
  }

  add(call: OuterCall): void {
    const { line } = this.#gate;
    const kind = call.facts?.controls() ? 'control' : call.facts?.onlyReads() ? 'read' : 'write';
    const silenceMs = kind === 'control' ? REFUSED_AFTER_MS : SILENCE_MS[kind];
    const mustWait = (): boolean =>
      call.mustWait() && !(this.#isNext(call) && this.silence.hasLasted(silenceMs));
    const resolve = (): void => {
      this.#calls.delete(call);
      if (!call.mustWait()) return call.resume();
      if (kind === 'control') return call.fail(noTurnError());
      if (kind === 'write') this.#letIn(call.own()!);
      call.proceed();
    };
    const reject = (error: unknown): void => (this.#calls.delete(call), call.fail(error));
    this.#calls.add(call);
    line.join(new Patience(this.#lender).unlessUsual(), mustWait, 'ofCall', resolve, reject);
    if (this.#calls.size === 1) line.review();
  }

  /** Whether it is first in line, and waits only for the function of a transaction within its own. */
  #isNext(call: OuterCall): boolean {
    const { open, isHeld } = this.#gate;
    const own = call.own();
    if (this.#calls.values().next().value !== call || isHeld || own?.rules.call !== 'run') return false;
    return open.includes(own) && open.at(-1)!.rules.call === 'run';
  }

  #letIn(own: Transaction): void {
    const { open } = this.#gate;
    for (const inner of open.slice(open.indexOf(own) + 1)) inner.doomOfParent = LOST_WRITE;
    warnOfHoldUp(this.#lender);
  }
}
