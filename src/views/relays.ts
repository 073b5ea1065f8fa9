import { CallersContext } from './callers-context.js';
import type { Callable } from './method.js';

/** What a relay needs of the views that it serves. */
export interface Outlet {
  /** A call through one of them is on the stack, so the async context is its caller's. */
  readonly isInCall: boolean;
  /** Turns a value that comes from the driver into what the borrower may have. */
  handOut(value: unknown): unknown;
}

/** A {@link Relay} for one call, to a driver that does nothing with a function but call it. */
export function callbackFor(fn: Callable, outlet: Outlet, getsOnlyData: boolean): Callable {
  const context = new CallersContext('LeaseholdCallback');
  return function (...args) {
    if (getsOnlyData) return context.runInAsyncScope(fn, this, ...args);
    for (let index = 0; index < args.length; index++) args[index] = outlet.handOut(args[index]);
    return context.runInAsyncScope(fn, outlet.handOut(this), ...args);
  };
}

/**
 * What the driver gets in place of a borrower's function. It hands the function views, and runs it in the async
 * context in which it was given, where the driver would run it in the socket's.
 */
export class Relay implements ProxyHandler<Callable> {
  /** A proxy, because drivers read a function's length, name and members. */
  readonly standIn: Callable;
  readonly #outlet: Outlet;
  /** One for each time that it was given and has not been called. Drivers answer in order. */
  readonly #contexts: CallersContext[] = [];
  #context: CallersContext | undefined = undefined;

  constructor(fn: Callable, outlet: Outlet) {
    this.#outlet = outlet;
    this.standIn = new Proxy(fn, this);
  }

  given(): Callable {
    this.#contexts.push(new CallersContext('LeaseholdCallback'));
    return this.standIn;
  }

  apply(fn: Callable, self: unknown, args: unknown[]): unknown {
    const outlet = this.#outlet;
    const values = args.map((each) => outlet.handOut(each));
    this.#context = (outlet.isInCall ? this.#contexts.pop() : this.#contexts.shift()) ?? this.#context!;
    return outlet.isInCall
      ? Reflect.apply(fn, outlet.handOut(self), values)
      : this.#context.runInAsyncScope(fn, outlet.handOut(self), ...values);
  }
}
