import { CallersContext } from '../../../views/index.js';

/**
 * The pool connects in no caller's async context, where a tracer would start a trace for each connect. This keeps
 * the contexts of the callers that a tracer has seen, so that a connect can be made in that of the one it is for.
 */
class TracedCallers {
  readonly #waiting = new Set<CallersContext>();
  #asking: CallersContext | undefined = undefined;

  /** The caller who is asking right now, or else the one who has waited longest. */
  get next(): CallersContext | undefined {
    const [longest] = this.#waiting;
    return this.#asking ?? longest;
  }

  wait<T>(borrow: () => Promise<T>): Promise<T> {
    const caller = (this.#asking = new CallersContext('LeaseholdCaller'));
    this.#waiting.add(caller);
    const borrowed = borrow();
    this.#asking = undefined;
    return borrowed.finally(() => this.#waiting.delete(caller));
  }
}

const byPool = new WeakMap<object, TracedCallers>();

export function tracedCallersOf(pool: object): TracedCallers {
  if (!byPool.has(pool)) byPool.set(pool, new TracedCallers());
  return byPool.get(pool)!;
}
