import { Listeners } from './listeners.js';
import type { Callable } from './method.js';
import { cutOff } from './streams.js';

/** What one lease has left on one of the driver's objects: listeners, pipes and functions. */
export class Leftovers {
  /** The object is a stream, and its consumers were told that the lease cut it short. */
  wasTold = false;
  readonly #target: object;
  // Most leases leave nothing, so each is made on first use.
  #listeners: Listeners | undefined;
  #undo: Map<unknown, () => unknown> | undefined;

  constructor(target: object) {
    this.#target = target;
  }

  get listeners(): Listeners {
    return (this.#listeners ??= new Listeners(this.#target));
  }

  /**
   * Writes a function, such as an `onmessage`, until the lease ends. One that patches a method of the class is
   * left on the view alone, where only its borrower calls it.
   */
  lend(key: PropertyKey, relay: () => unknown): void {
    const target = this.#target;
    const before: unknown = Reflect.get(target, key);
    const wasOwn = Object.hasOwn(target, key);
    if (!wasOwn && isInheritedMethod(target, key)) return;
    if (!Reflect.set(target, key, relay()) || this.#undo?.has(key)) return;
    const isNew = !wasOwn && Object.hasOwn(target, key);
    (this.#undo ??= new Map()).set(key, () =>
      isNew ? Reflect.deleteProperty(target, key) : Reflect.set(target, key, before),
    );
  }

  /** A pipe listens from inside the driver, where no view sees it. Its destination is the borrower's own. */
  pipe(pipe: Callable, args: unknown[]): unknown {
    const source = this.#target as { unpipe?: Callable };
    (this.#undo ??= new Map()).set(args[0], () => source.unpipe?.(args[0]));
    return Reflect.apply(pipe, source, args);
  }

  erase(view: object, isConnection: boolean, makeError: () => Error): void {
    attempt(() => {
      if (isConnection) this.#listeners?.clear();
      else this.wasTold = cutOff(this.#target, view, this.#listeners, makeError);
    }, makeError);
    this.#undo?.forEach((step) => attempt(step, makeError));
    this.#undo = undefined;
  }
}

/** The lease must end whatever the driver does, and the other steps must still run. */
export function attempt(step: (makeError: () => Error) => unknown, makeError: () => Error): void {
  try {
    step(makeError);
  } catch {
    // Its calls are already refused.
  }
}

function isInheritedMethod(target: object, key: PropertyKey): boolean {
  for (let owner = Reflect.getPrototypeOf(target); owner !== null; owner = Reflect.getPrototypeOf(owner)) {
    const descriptor = Reflect.getOwnPropertyDescriptor(owner, key);
    if (descriptor !== undefined) return typeof descriptor.value === 'function';
  }
  return false;
}
