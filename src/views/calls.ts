import { answerHarmlessly, isStillMade } from './ended.js';
import {
  holdUp,
  isGated,
  type CallFacts,
  type Enclosure,
  type Gate,
  type Party,
  type WriteRules,
} from './gate.js';
import type { Leftovers } from './leftovers.js';
import { listenerRole } from './listeners.js';
import { refuse, usualRefusal, type Callable, type Method } from './method.js';
import { isObject } from './reach.js';
import { callbackFor, Relay, type Outlet } from './relays.js';
import type { FenceRules, Refusal } from './rules.js';
import { isPlumbing } from './streams.js';

export type Cleanup = (makeError: () => Error) => void;

/** What a call needs of the views of its lease. */
export interface CallFamily extends Outlet {
  /** That of the connection itself. */
  readonly view: unknown;
  readonly first: Party & { depth: number };
  readonly rules: FenceRules | undefined;
  readonly gate: Gate | undefined;
  readonly writes: WriteRules | undefined;
  /** Set once the lease has ended. */
  readonly makeError: (() => Error) | undefined;
  readonly atEnd: (cleanup: Cleanup) => void;
  /** Turns a value that comes from the borrower into what the driver may have. */
  handIn(value: unknown): unknown;
  /** Counts a call as in flight until its promise settles, and hands out what it gives. */
  follow(promise: Promise<unknown>): Promise<unknown>;
}

/** The view that a call is made on. */
export interface Callee {
  readonly family: CallFamily;
  readonly target: object;
  readonly proxy: object;
  readonly wasTold: boolean;
  touch(): Leftovers;
}

type Name = PropertyKey | undefined;

/** Every call through a view comes this way: refused if the lease has ended, then past the gate, then made. */
export function call(view: Callee, name: Name, fn: Callable, method: Method, args: unknown[]): unknown {
  const { family } = view;
  if (family.makeError !== undefined) return refuseEnded(view, name, fn, method, args, family.makeError);
  const role = listenerRole(name);
  if (role !== undefined && (role !== 'add' || isObject(args[1]))) return listen(view, role, name, fn, args);
  if (name === 'pipe') return view.touch().pipe(fn, args);
  if (name === 'then') return settle(view, fn).then(args[0] as Callable, args[1] as Callable);
  return pass(view, name, fn, method, args);
}

function pass(view: Callee, name: Name, fn: Callable, method: Method, args: unknown[]): unknown {
  const { family } = view;
  const verdict = family.gate?.admit();
  if (verdict === undefined || !isGated(view.target, name)) return screen(view, name, fn, method, args);
  const later = whileOpen(family, () => screen(view, name, fn, method, args));
  return holdUp(
    verdict,
    mannerOf(view, name, method, args),
    args,
    later,
    new Facts(view, name, method, args),
  );
}

/** Refuses a write where writes are prevented. The pool's own statements have no gate, and so no enclosure. */
function screen(view: Callee, name: Name, fn: Callable, method: Method, args: unknown[]): unknown {
  const { rules, writes, gate, first } = view.family;
  const enclosure = gate && first.gate?.enclosure;
  const reason = (writes?.isOn ? writes.reason() : undefined) ?? enclosure?.readOnlyReason(first);
  const write = reason && rules?.writeIn?.(view.target, name, args, (late) => writes!.refusal(late, reason));
  if (write) return refuse(mannerOf(view, name, method, args), args, writes!.refusal(write, reason));
  return enclosure ? enclose(enclosure, view, name, fn, method, args) : invoke(view, name, fn, method, args);
}

/** Has a borrower's own transaction wait for its turn, and become a savepoint. */
function enclose(
  enclosure: Enclosure,
  view: Callee,
  name: Name,
  fn: Callable,
  method: Method,
  args: unknown[],
): unknown {
  const { family, target } = view;
  const asked = family.rules?.transactionCall?.(target, name, args);
  const delay =
    isGated(target, name) && enclosure.admit(family.first, asked, new Facts(view, name, method, args));
  if (delay) {
    const manner = mannerOf(view, name, method, args);
    const later = whileOpen(family, () => pass(view, name, fn, method, args));
    if (manner !== 'ignore') return holdUp(delay, manner, args, later);
  }
  const other = asked
    ? enclosure.convert(family.first, asked)
    : enclosure.standsAlone(family.first)
      ? family.rules?.loneCall?.(target, name, args)
      : undefined;
  if (other === undefined) return invoke(view, name, fn, method, args);
  const callee =
    other.target === target
      ? view
      : { family, target: other.target, proxy: family.handOut(other.target) as object };
  return invoke(callee, other.method, other.run, method, other.args);
}

/** The lease may end while a call waits at the gate. */
function whileOpen(family: CallFamily, call: () => unknown): () => unknown {
  return () => {
    if (family.makeError !== undefined) throw family.makeError();
    return call();
  };
}

function mannerOf({ family, target }: Callee, name: Name, method: Method, args: unknown[]): Refusal {
  return family.rules?.refusal?.(target, name, args) ?? usualRefusal(method, args);
}

/** Each is worked out only if it is asked for. */
class Facts implements CallFacts {
  readonly #view: Callee;
  readonly #name: Name;
  readonly #method: Method;
  readonly #args: unknown[];

  constructor(view: Callee, name: Name, method: Method, args: unknown[]) {
    this.#view = view;
    this.#name = name;
    this.#method = method;
    this.#args = args;
  }

  writes(): boolean {
    return this.#view.family.rules?.writeIn?.(this.#view.target, this.#name, this.#args) !== undefined;
  }
  onlyReads(): boolean {
    return this.#view.family.rules?.onlyReads?.(this.#view.target, this.#name, this.#args) === true;
  }
  controls(): boolean {
    return (
      this.#view.family.rules?.transactionCall?.(this.#view.target, this.#name, this.#args) !== undefined
    );
  }
  canWait(): boolean {
    return mannerOf(this.#view, this.#name, this.#method, this.#args) !== 'throw';
  }
}

function invoke(
  view: Pick<Callee, 'family' | 'target' | 'proxy'>,
  name: Name,
  fn: Callable,
  method: Method,
  args: unknown[],
): unknown {
  const { family, target } = view;
  for (let index = 0; index < args.length; index++) {
    const given = args[index];
    const callsBack = typeof given === 'function' && family.rules?.onlyCallsBack?.(name);
    args[index] = callsBack
      ? callbackFor(given as Callable, family, callsBack === 'with-data')
      : family.handIn(given);
  }
  family.rules?.beforeCall?.(target, name, args, family.atEnd);
  let result: unknown;
  family.first.depth++;
  try {
    result = Reflect.apply(fn, target, args);
  } catch (error) {
    family.rules?.afterThrow?.(target, error);
    throw error;
  } finally {
    family.first.depth--;
  }
  family.rules?.afterCall?.(target, name, result);
  if (!isObject(result)) return result;
  if (result instanceof Promise && result.constructor === Promise) {
    if (args.length > 0 && typeof args[args.length - 1] === 'function')
      method.returnsPromiseGivenFunction = true;
    method.returnsPromise = true;
    return family.follow(result);
  }
  return result === target ? view.proxy : family.handOut(result);
}

/** A lazy query is sent only when it is awaited. */
function settle({ family, target }: Callee, then: Callable): Promise<unknown> {
  const start = (): Promise<unknown> =>
    family.follow(new Promise((resolve, reject) => void then.call(target, resolve, reject)));
  const verdict = family.gate?.admit();
  return verdict === undefined
    ? start()
    : (holdUp(verdict, 'reject', [], whileOpen(family, start)) as Promise<unknown>);
}

function listen(view: Callee, role: string, name: Name, fn: Callable, args: unknown[]): unknown {
  const { family } = view;
  const { listeners } = view.touch();
  if (role === 'add') {
    const [, listener] = args;
    const relayed =
      typeof listener === 'function' ? new Relay(listener as Callable, family).given() : listener;
    return family.handOut(listeners.add(name, fn, args, relayed));
  }
  if (role === 'list') return listeners.of(args[0]);
  if (role === 'remove' && args.length > 1) listeners.remove(args[0], args[1]);
  else listeners.clear(args[0]);
  return view.proxy;
}

function refuseEnded(
  view: Callee,
  name: Name,
  fn: Callable,
  method: Method,
  args: unknown[],
  makeError: () => Error,
): unknown {
  const { family, target, proxy, wasTold } = view;
  if (isStillMade(name)) return family.handOut(Reflect.apply(fn, target, args));
  if (name === 'then') return Promise.reject(makeError()).then(undefined, args[1] as Callable);
  const harmless = answerHarmlessly(view, name, args, makeError);
  if (harmless) return harmless.result;
  const manner = mannerOf(view, name, method, args);
  if (proxy !== family.view && manner === 'throw' && isPlumbing(target, name, wasTold)) {
    return name === 'read' ? null : name === 'write' ? false : proxy;
  }
  return refuse(manner, args, makeError());
}
