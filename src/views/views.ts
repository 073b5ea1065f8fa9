import { EventEmitter } from 'node:events';
import type { Cleanup } from './calls.js';
import type { Gate, WriteRules } from './gate.js';
import { attempt } from './leftovers.js';
import type { Callable } from './method.js';
import { isObject, reachesSocket } from './reach.js';
import { Relay } from './relays.js';
import type { FenceRules } from './rules.js';
import { ignore } from './streams.js';
import { View, viewOf, type Family } from './view.js';

/**
 * Stands for the borrower of an ended view. An ORM may keep each view in a WeakMap, as Kysely does, and the collector
 * then copies all that the view still holds, twice.
 */
const ENDED = {};

/**
 * One lease's access to its connection: the view, and the views of all that it hands out. They end together.
 *
 * Each of those views holds this, and this holds the borrower. The driver holds none of them, other than through
 * a listener or a call in flight. So a borrower can be collected exactly when nobody can use its connection.
 */
export class Views<C> implements Family {
  readonly view: C;
  readonly rules: FenceRules | undefined;
  gate: Gate | undefined;
  readonly writes: WriteRules | undefined;
  borrower: object;
  /** Keeps what all views of the lease have in common, whatever their gates. */
  readonly first: Views<C>;
  /** How many calls are on the stack. */
  depth = 0;

  readonly #connection: C;
  readonly #root: View | undefined;
  #makeError: (() => Error) | undefined = undefined;
  #callsInFlight = 0;
  // Most leases need none of these, so each is made on first use.
  /** What the borrower sees for each of the driver's objects. */
  #outward: WeakMap<object, unknown> | undefined;
  /** Held strongly in any case, and often all that a lease hands out, so it is spared the map. */
  #firstEmitter: View | undefined;
  /** What the driver sees for each of the borrower's functions. */
  #relays: WeakMap<object, Relay> | undefined;
  /** Those with something to undo. All but the first are held weakly, as a long lease may open any number of streams. */
  #touched: Pick<WeakRef<View>, 'deref'>[] | undefined;
  #cleanups: Cleanup[] | undefined;
  #atEnd: ((cleanup: Cleanup) => void) | undefined;

  constructor(
    connection: C,
    rules: FenceRules | undefined,
    borrower: object,
    gate?: Gate,
    writes?: WriteRules,
    first?: Views<C>,
  ) {
    this.writes = writes;
    this.rules = rules;
    this.gate = gate;
    this.borrower = borrower;
    this.first = first ?? this;
    this.#connection = connection;
    this.#root = isObject(connection) ? new View(this, connection, first && first.#root) : undefined;
    this.view = this.#root === undefined ? connection : (this.#root.proxy as C);
  }

  /** Set once the lease has ended. */
  get makeError(): (() => Error) | undefined {
    return this.first.#makeError;
  }

  /** Whether a promise returned through a view has yet to settle. */
  get busy(): boolean {
    return this.first.#callsInFlight > 0;
  }

  get isInCall(): boolean {
    return this.first.depth > 0;
  }

  get atEnd(): (cleanup: Cleanup) => void {
    const { first } = this;
    // Not an arrow: V8 makes one that is assigned to a member in the old heap, where it keeps the whole lease.
    return (first.#atEnd ??= first.#addCleanup.bind(first));
  }

  /** Another view of the connection, which differs from this one only in its gate. */
  through(gate: Gate | undefined): C {
    return new Views(this.#connection, this.rules, this.borrower, gate, this.writes, this.first).view;
  }

  /** Ends every view, and takes the lease's listeners off the driver. Never throws. */
  close(makePlainError: () => Error): void {
    if (this.#makeError !== undefined) return;
    const makeError = this.rules?.describeEnd ? described(makePlainError, this.rules) : makePlainError;
    this.#makeError = makeError;
    this.#root?.end(makeError);
    if (this.#touched !== undefined) for (const view of this.#touched) view.deref()?.end(makeError);
    if (this.#cleanups !== undefined) for (const cleanup of this.#cleanups) attempt(cleanup, makeError);
    // An enclosure that has asked to hear of the end may yet ask whose it was.
    if (this.gate === undefined || this.#cleanups === undefined) {
      this.borrower = ENDED;
      this.gate = undefined;
    }
    this.#touched = this.#cleanups = this.#atEnd = undefined;
  }

  remember(view: View): void {
    const { first } = this;
    if (view === first.#root) return;
    if (first.#makeError !== undefined) return view.end(first.#makeError);
    // A weak reference keeps its whole lease until a full collection, and most leases have only this one.
    if (first.#touched === undefined) return void (first.#touched = [{ deref: () => view }]);
    const count = first.#touched.push(new WeakRef(view));
    if (count % 1024 === 0) first.#touched = first.#touched.filter((each) => each.deref() !== undefined);
  }

  handOut(value: unknown): unknown {
    if (!isObject(value)) return value;
    if (value === this.#connection) return this.view;
    if (value === this.#firstEmitter?.target) return this.#firstEmitter.proxy;
    const known = this.#outward?.get(value);
    if (known !== undefined) return known;
    if (value instanceof Promise && value.constructor === Promise) {
      const handedOut = value.then((result) => this.handOut(result));
      handedOut.catch(ignore);
      return this.#keep(value, handedOut);
    }
    if (!reachesSocket(value, this.rules) || viewOf(value) !== undefined) return value;
    if (Array.isArray(value)) return value.map((member) => this.handOut(member));
    const view = new View(this, value);
    if (!(value instanceof EventEmitter)) return this.#keep(value, view.proxy);
    view.touch();
    return this.#firstEmitter ? this.#keep(value, view.proxy) : (this.#firstEmitter = view).proxy;
  }

  handIn(value: unknown): unknown {
    if (!isObject(value)) return value;
    const view = viewOf(value);
    // Another lease's view stays a view, or this lease could go on using it after that one has ended.
    if (view !== undefined) return view.family.first === this.first ? view.target : value;
    if (typeof value !== 'function') return value;
    // The same stand-in each time, so that the driver knows a function that it is asked to forget.
    let relay = this.#relays?.get(value);
    if (relay === undefined) {
      (this.#relays ??= new WeakMap()).set(value, (relay = new Relay(value as Callable, this)));
      this.#keep(relay.standIn, value);
    }
    return relay.given();
  }

  follow(promise: Promise<unknown>): Promise<unknown> {
    const { first } = this;
    first.#callsInFlight++;
    const followed: Promise<unknown> = promise.then(
      (value) => {
        first.#callsInFlight--;
        return this.handOut(value);
      },
      (error: unknown) => {
        first.#callsInFlight--;
        // The pool may have caused this by cleaning up. Whoever awaits the call still hears of it.
        if (first.#makeError !== undefined) followed.catch(ignore);
        throw error;
      },
    );
    // Some drivers hang a `cancel` or a stream on their promises.
    for (const key in promise) Reflect.set(followed, key, this.handOut(Reflect.get(promise, key)));
    return followed;
  }

  #addCleanup(cleanup: Cleanup): void {
    if (this.#makeError === undefined) (this.#cleanups ??= []).push(cleanup);
    else attempt(cleanup, this.#makeError);
  }

  #keep<T>(value: object, handedOut: T): T {
    (this.#outward ??= new WeakMap()).set(value, handedOut);
    return handedOut;
  }
}

function described(makeError: () => Error, rules: FenceRules): () => Error {
  return () => {
    const error = makeError();
    rules.describeEnd!(error);
    return error;
  };
}

/** The driver's own object behind a view, even an ended one. Any other value is given back as it is. */
export function behindView<T>(value: T): T {
  return (viewOf(value)?.target as T | undefined) ?? value;
}

/** Throws, as a call on it would, if this is a view whose lease has ended. */
export function assertLive(value: unknown): void {
  const makeError = viewOf(value)?.family.makeError;
  if (makeError !== undefined) throw makeError();
}

/** Whose view of a connection this is. Undefined for any other value. */
export function borrowerOf(value: unknown): object | undefined {
  const family = viewOf(value)?.family;
  return family?.view === value ? family?.borrower : undefined;
}

/** Puts members on one view alone, which takes `members` for its own. The driver never sees them, and they outlast the lease. */
export function attach(view: object, members: object): void {
  viewOf(view)?.attach(members);
}
