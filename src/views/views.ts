import { EventEmitter } from 'node:events';
import { Handle, handleOf } from './view.js';
import type { Callable } from './method.js';
import { isObject, reachesSocket } from './reach.js';
import type { FenceRules } from './rules.js';
import { ignore } from './streams.js';

type Cleanup = (makeError: () => Error) => void;

/**
 * One lease's access to its connection: the view, and the views of all that it hands out. They end together.
 *
 * Each of those views holds the fence, and the fence holds the lease. The driver holds none of them, other
 * than through a listener or a call in flight. So a lease can be collected exactly when nobody can use it.
 */
export class Fence<C> {
  readonly view: C;
  /** @internal */
  readonly rules: FenceRules | undefined;
  /** @internal Set once the lease has ended. */
  makeError: (() => Error) | undefined = undefined;
  /** @internal Never read: it is here to be kept alive. */
  readonly anchor: object;

  readonly #connection: C;
  readonly #root: Handle | undefined;
  #callsInFlight = 0;
  // Most leases need none of these, so each is made on first use.
  /** What the borrower sees for each of the driver's objects. */
  #outward: WeakMap<object, unknown> | undefined;
  /** What the driver sees for each of the borrower's functions. */
  #inward: WeakMap<object, Callable> | undefined;
  /** Those with something to undo. Held weakly, as a long lease may open any number of streams. */
  #touched: WeakRef<Handle>[] | undefined;
  #cleanups: Cleanup[] | undefined;
  #atEnd: ((cleanup: Cleanup) => void) | undefined;

  constructor(connection: C, rules: FenceRules | undefined, anchor: object) {
    this.rules = rules;
    this.anchor = anchor;
    this.#connection = connection;
    this.#root = isObject(connection) ? new Handle(this, connection, undefined, undefined) : undefined;
    this.view = this.#root === undefined ? connection : (this.#root.view as C);
  }

  /** Whether a promise returned through the view has yet to settle. */
  get busy(): boolean {
    return this.#callsInFlight > 0;
  }

  /** Ends every view, and takes the lease's listeners off the driver. Never throws. */
  close(makeError: () => Error): void {
    if (this.makeError !== undefined) return;
    this.makeError = makeError;
    this.#root?.end(makeError);
    if (this.#touched !== undefined) for (const handle of this.#touched) handle.deref()?.end(makeError);
    if (this.#cleanups !== undefined) for (const cleanup of this.#cleanups) attempt(cleanup, makeError);
    this.#touched = this.#cleanups = undefined;
  }

  /** @internal */
  get atEnd(): (cleanup: Cleanup) => void {
    return (this.#atEnd ??= (cleanup) => {
      if (this.makeError === undefined) (this.#cleanups ??= []).push(cleanup);
      else attempt(cleanup, this.makeError);
    });
  }

  /** @internal Has `close` end this handle. */
  remember(handle: Handle): void {
    if (handle === this.#root) return;
    if (this.makeError !== undefined) return handle.end(this.makeError);
    const count = (this.#touched ??= []).push(new WeakRef(handle));
    if (count % 1024 === 0) this.#touched = this.#touched.filter((each) => each.deref() !== undefined);
  }

  /** @internal Turns a value that comes from the driver into what the borrower may have. */
  handOut(value: unknown): unknown {
    if (!isObject(value)) return value;
    if (value === this.#connection) return this.view;
    const known = this.#outward?.get(value);
    if (known !== undefined) return known;
    if (isPlainPromise(value)) {
      const fenced = value.then((result) => this.handOut(result));
      fenced.catch(ignore);
      return this.#keep(value, fenced);
    }
    if (!reachesSocket(value, this.rules) || handleOf(value) !== undefined) return value;
    if (Array.isArray(value)) return value.map((member) => this.handOut(member));
    const handle = new Handle(this, value, undefined, undefined);
    if (value instanceof EventEmitter) handle.touch();
    return this.#keep(value, handle.view);
  }

  /**
   * @internal Turns a value that comes from the borrower into what the driver may have. Another lease's view
   * stays a view, or this lease could go on using it after that one has ended.
   */
  handIn(value: unknown): unknown {
    if (!isObject(value)) return value;
    const handle = handleOf(value);
    if (handle !== undefined) return handle.fence === this ? handle.target : value;
    if (typeof value !== 'function') return value;
    let relay = this.#inward?.get(value);
    if (relay === undefined) {
      // A proxy, because drivers read a function's length, name and members.
      relay = new Proxy(value as Callable, {
        apply: (fn, self, args: unknown[]) =>
          Reflect.apply(
            fn,
            this.handOut(self),
            args.map((each) => this.handOut(each)),
          ),
      });
      (this.#inward ??= new WeakMap()).set(value, relay);
      this.#keep(relay, value);
    }
    return relay;
  }

  /** @internal Counts a call as in flight until its promise settles, and fences what it gives. */
  follow(promise: Promise<unknown>): Promise<unknown> {
    this.#callsInFlight++;
    const followed: Promise<unknown> = promise.then(
      (value) => {
        this.#callsInFlight--;
        return this.handOut(value);
      },
      (error: unknown) => {
        this.#callsInFlight--;
        // The pool may have caused this by cleaning up. Whoever awaits the call still hears of it.
        if (this.makeError !== undefined) followed.catch(ignore);
        throw error;
      },
    );
    // Some drivers hang a `cancel` or a stream on their promises.
    for (const key in promise) Reflect.set(followed, key, this.handOut(Reflect.get(promise, key)));
    return followed;
  }

  #keep<T>(value: object, fenced: T): T {
    (this.#outward ??= new WeakMap()).set(value, fenced);
    return fenced;
  }
}

function attempt(cleanup: Cleanup, makeError: () => Error): void {
  try {
    cleanup(makeError);
  } catch {
    // The lease must end whatever the driver does; its calls are already refused.
  }
}

function isPlainPromise(value: object): value is Promise<unknown> {
  return value instanceof Promise && value.constructor === Promise;
}

/** The driver's own object behind a view, even an ended one. Any other value is given back as it is. */
export function behindView<T>(value: T): T {
  return (handleOf(value)?.target as T | undefined) ?? value;
}

/** Puts a member on one view alone. The driver never sees it, and it outlasts the lease. */
export function attach(view: object, key: PropertyKey, value: unknown): void {
  handleOf(view)?.attach(key, value);
}
