import { inspect } from 'node:util';
import { call, type Callee, type CallFamily } from './calls.js';
import { Leftovers } from './leftovers.js';
import { describeMethod, type Callable } from './method.js';
import { isObject } from './reach.js';

/** The views of one lease, as each of them needs them. */
export interface Family extends CallFamily {
  readonly borrower: object;
  /** Has the lease's end undo what was left on this view. */
  remember(view: View): void;
}

/** Registered, because an adapter may come from another copy of the package than its pool. */
const VIEW = Symbol.for('leasehold.view');

/** The view behind a proxy. Asking the proxy is far cheaper than entering each one in a WeakMap. */
export function viewOf(value: unknown): View | undefined {
  if (!isObject(value)) return undefined;
  try {
    const view = (value as { [VIEW]?: View })[VIEW];
    return view?.proxy === value ? view : undefined;
  } catch {
    return undefined; // Somebody else's proxy, and a strict one.
  }
}

/** Shows the class alone: a driver's fields may hold its password. */
function describeView(this: unknown): string {
  const view = viewOf(this);
  const name = (view?.target.constructor as { name?: unknown } | undefined)?.name;
  return `[${view?.family.makeError ? 'Ended view' : 'View'} of ${typeof name === 'string' ? name : 'Object'}]`;
}

/**
 * A proxy must tell the truth about its target's frozen members, so a view stands on an empty shell. That holds
 * only what the borrower defines as not configurable, which a proxy may claim of no other property.
 */
class Shell {}
Object.assign(Shell.prototype, { [inspect.custom]: describeView });
const FUNCTION_SHELL = Object.assign(function () {}.bind(null), { [inspect.custom]: describeView });

function fixedOn(shell: object, key: PropertyKey): PropertyDescriptor | undefined {
  return shell === FUNCTION_SHELL ? undefined : Reflect.getOwnPropertyDescriptor(shell, key);
}

/** To be attached in place of a member of the driver's that few borrowers read. It is given what the view would give. */
export class OnFirstRead {
  readonly prepare: (member: unknown) => unknown;

  constructor(prepare: (member: unknown) => unknown) {
    this.prepare = prepare;
  }
}

/** Kept so that `view.query === view.query`. A lease calls few methods, for which a chain is cheaper than a map. */
interface Wrapper {
  readonly name: PropertyKey;
  fn: Callable;
  given: unknown;
  readonly next: Wrapper | undefined;
}

/** Stands in front of one of the driver's objects. The borrower gets its proxy, whose traps are the only way through. */
export class View implements ProxyHandler<object>, Callee {
  readonly #family: Family;
  readonly #target: object;
  readonly #proxy: object;
  /** Keeps what the borrower leaves: this view, or the lease's first view of the same connection. */
  readonly #keeper: View;
  /** For a function with members that was read from a view: that view, and the name it has there. */
  #source: { readonly view: View; readonly name: PropertyKey } | undefined = undefined;
  #leftovers: Leftovers | undefined;
  #wrappers: Wrapper | undefined;
  #attached: Record<PropertyKey, unknown> | undefined;

  constructor(family: Family, target: object, keeper?: View) {
    this.#family = family;
    this.#target = target;
    this.#keeper = keeper ?? this;
    this.#proxy = new Proxy(typeof target === 'function' ? FUNCTION_SHELL : new Shell(), this);
  }

  // Getters rather than fields, because `util.inspect` with `showProxy` prints a handler's fields.
  get family(): Family {
    return this.#family;
  }
  get target(): object {
    return this.#target;
  }
  get proxy(): object {
    return this.#proxy;
  }
  get wasTold(): boolean {
    return this.#leftovers?.wasTold === true;
  }

  /** The record of what the lease has left on the target, for `end` to undo. */
  touch(): Leftovers {
    const keeper = this.#keeper;
    if (keeper.#leftovers === undefined) {
      keeper.#leftovers = new Leftovers(this.#target);
      this.#family.remember(keeper);
    }
    return keeper.#leftovers;
  }

  attach(members: object): void {
    const keeper = this.#keeper;
    if (keeper.#attached) Object.assign(keeper.#attached, members);
    else keeper.#attached = members as Record<PropertyKey, unknown>;
  }

  end(makeError: () => Error): void {
    this.#wrappers = undefined;
    this.#leftovers?.erase(this.#proxy, this.#proxy === this.#family.view, makeError);
  }

  get(_: object, key: PropertyKey): unknown {
    if (key === VIEW) return this;
    const attached = this.#keeper.#attached;
    if (attached !== undefined && Object.hasOwn(attached, key)) {
      const member = attached[key];
      if (!(member instanceof OnFirstRead)) return member;
      return (attached[key] = member.prepare(this.#family.handOut(Reflect.get(this.#target, key))));
    }
    const value = key === 'then' ? thenOf(this.#target) : (this.#target as Record<PropertyKey, unknown>)[key];
    if (typeof value !== 'function') return key === '__proto__' ? value : this.#family.handOut(value);
    return key === 'constructor' ? value : this.#wrapperOf(key, value as Callable);
  }

  set(shell: object, key: PropertyKey, value: unknown): boolean {
    if (fixedOn(shell, key)?.writable === false) return false;
    const isOpen = this.#family.makeError === undefined;
    if (typeof value === 'function' && viewOf(value) === undefined) {
      // The next borrower must not run this one's code, so a function lasts only as long as the lease.
      this.attach({ [key]: value });
      if (isOpen) this.touch().lend(key, () => this.#family.handIn(value));
      return true;
    }
    delete this.#keeper.#attached?.[key];
    return !isOpen || Reflect.set(this.#target, key, this.#family.handIn(value));
  }

  defineProperty(shell: object, key: PropertyKey, descriptor: PropertyDescriptor): boolean {
    if (descriptor.configurable !== false && !fixedOn(shell, key))
      return this.#define(shell, key, descriptor);
    if (shell === FUNCTION_SHELL || !this.#define(shell, key, descriptor)) return false;
    if (!Reflect.defineProperty(shell, key, descriptor)) return false;
    const { writable, value } = fixedOn(shell, key) as { writable?: boolean; value?: unknown };
    // A constant must be read as it was given, and not through a view.
    if (writable === false) this.attach({ [key]: value });
    return true;
  }

  #define(shell: object, key: PropertyKey, descriptor: PropertyDescriptor): boolean {
    if (typeof descriptor.value === 'function') return this.set(shell, key, descriptor.value);
    return this.#family.makeError !== undefined || Reflect.defineProperty(this.#target, key, descriptor);
  }

  deleteProperty(shell: object, key: PropertyKey): boolean {
    if (fixedOn(shell, key)) return false;
    delete this.#keeper.#attached?.[key];
    return this.#family.makeError !== undefined || Reflect.deleteProperty(this.#target, key);
  }

  has(shell: object, key: PropertyKey): boolean {
    const attached = this.#keeper.#attached;
    return key in this.#target || (attached !== undefined && key in attached) || !!fixedOn(shell, key);
  }

  ownKeys(shell: object): (string | symbol)[] {
    const holders = [this.#target, this.#keeper.#attached ?? {}, shell === FUNCTION_SHELL ? {} : shell];
    return [...new Set(holders.flatMap((holder) => Reflect.ownKeys(holder)))];
  }

  getOwnPropertyDescriptor(shell: object, key: PropertyKey): PropertyDescriptor | undefined {
    const fixed = fixedOn(shell, key);
    if (fixed) return fixed.writable ? { ...fixed, value: this.get(shell, key) } : fixed;
    const own =
      Reflect.getOwnPropertyDescriptor(this.#keeper.#attached ?? {}, key) ??
      Reflect.getOwnPropertyDescriptor(this.#target, key);
    if (own === undefined) return undefined;
    const common = { configurable: true, enumerable: own.enumerable };
    return 'value' in own
      ? { ...common, writable: own.writable, value: this.get(shell, key) }
      : { ...common, get: () => this.get(shell, key), set: (value) => void this.set(shell, key, value) };
  }

  getPrototypeOf(): object | null {
    return Reflect.getPrototypeOf(this.#target);
  }

  // These two would otherwise change the shell, and bind the view to what it says.
  setPrototypeOf(): boolean {
    return false;
  }
  preventExtensions(): boolean {
    return false;
  }

  apply(_: object, self: unknown, args: unknown[]): unknown {
    const fn = this.#target as Callable;
    const source = this.#source;
    if (source !== undefined) return call(source.view, source.name, fn, describeMethod(fn), args);
    const receiver = this.#family.handIn(self);
    return call(
      this,
      undefined,
      (...values) => Reflect.apply(fn, receiver, values),
      describeMethod(fn),
      args,
    );
  }

  construct(_: object, args: unknown[]): object {
    const family = this.#family;
    if (family.makeError !== undefined) throw family.makeError();
    const values = args.map((each) => family.handIn(each));
    return family.handOut(Reflect.construct(this.#target as Callable, values)) as object;
  }

  #wrapperOf(name: PropertyKey, fn: Callable): unknown {
    let known = this.#wrappers;
    while (known !== undefined && known.name !== name) known = known.next;
    if (known?.fn === fn) return known.given;
    if (name === inspect.custom) return describeView;
    // `call`, `apply` and `bind` go through the view that they are called on.
    if (typeof this.#target === 'function' && fn === Reflect.get(Function.prototype, name, this.#target))
      return fn;
    const method = describeMethod(fn);
    const given = method.hasMembers
      ? this.#viewOfMember(name, fn)
      : (...args: unknown[]): unknown => call(this, name, fn, method, args);
    if (known === undefined) this.#wrappers = { name, fn, given, next: this.#wrappers };
    else Object.assign(known, { fn, given });
    return given;
  }

  #viewOfMember(name: PropertyKey, fn: Callable): object {
    const member = new View(this.#family, fn);
    member.#source = { view: this, name };
    return member.#proxy;
  }
}

/** Resolving a promise with a view reads its `then`, which a strict proxy would answer with a throw. */
function thenOf(target: object): unknown {
  try {
    return (target as { then?: unknown }).then;
  } catch {
    return undefined;
  }
}
