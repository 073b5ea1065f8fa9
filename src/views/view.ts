import { inspect } from 'node:util';
import type { Fence } from './views.js';
import { Footprint } from './leftovers.js';
import { listenerRole } from './listeners.js';
import { describeMethod, refuse, usualRefusal, type Callable, type Method } from './method.js';
import { DESCRIBING_METHODS, isObject } from './reach.js';
import { isPlumbing } from './streams.js';

const HANDLE = Symbol('leasehold.handle');

/** The handle behind a view. Asking the view is far cheaper than entering each one in a WeakMap. */
export function handleOf(value: unknown): Handle | undefined {
  if (!isObject(value)) return undefined;
  try {
    const handle = (value as { [HANDLE]?: unknown })[HANDLE];
    return handle instanceof Handle && handle.view === value ? handle : undefined;
  } catch {
    return undefined; // Somebody else's proxy, and a strict one.
  }
}

/** Shows the class alone: a driver's fields may hold its password. */
function describeView(this: unknown): string {
  const handle = handleOf(this);
  const name = (handle?.target.constructor as { name?: unknown } | undefined)?.name;
  return `[${handle?.fence.makeError ? 'Ended view' : 'View'} of ${typeof name === 'string' ? name : 'Object'}]`;
}

/** A proxy must tell the truth about its target's frozen members, so views stand on these empty ones. */
const OBJECT_SHELL = { [inspect.custom]: describeView };
const FUNCTION_SHELL = Object.assign(function () {}.bind(null), OBJECT_SHELL);

/** Stands between one of the driver's objects and its view. Its traps are the only way through. */
export class Handle implements ProxyHandler<object> {
  readonly #fence: Fence<unknown>;
  readonly #target: object;
  readonly #view: object;
  /** For a function with members that was read from a view: that view's handle, and the name it has there. */
  readonly #parent: Handle | undefined;
  readonly #name: PropertyKey | undefined;
  #footprint: Footprint | undefined;
  // Wrappers are kept so that `view.query === view.query`. Most leases call one method, and need no map.
  #firstMethod: Callable | undefined;
  #firstName: PropertyKey | undefined;
  #firstWrapper: unknown;
  #wrappers: Map<PropertyKey, { fn: Callable; wrapper: unknown }> | undefined;
  #attached: Record<PropertyKey, unknown> | undefined;

  constructor(
    fence: Fence<unknown>,
    target: object,
    parent: Handle | undefined,
    name: PropertyKey | undefined,
  ) {
    this.#fence = fence;
    this.#target = target;
    this.#parent = parent;
    this.#name = name;
    this.#view = new Proxy(typeof target === 'function' ? FUNCTION_SHELL : OBJECT_SHELL, this);
  }

  // Getters rather than fields, because `util.inspect` with `showProxy` prints a handler's fields.
  get fence(): Fence<unknown> {
    return this.#fence;
  }
  get target(): object {
    return this.#target;
  }
  get view(): object {
    return this.#view;
  }

  /** The record of what the lease has left on the target, for `end` to undo. */
  touch(): Footprint {
    if (this.#footprint === undefined) {
      this.#footprint = new Footprint(this.#target);
      this.#fence.remember(this);
    }
    return this.#footprint;
  }

  attach(key: PropertyKey, value: unknown): void {
    (this.#attached ??= {})[key] = value;
  }

  end(makeError: () => Error): void {
    this.#footprint?.erase(this.#view, this.#view === this.#fence.view, makeError);
  }

  get(_: object, key: PropertyKey): unknown {
    if (key === HANDLE) return this;
    if (this.#attached !== undefined && Object.hasOwn(this.#attached, key)) return this.#attached[key];
    const value = key === 'then' ? thenOf(this.#target) : (this.#target as Record<PropertyKey, unknown>)[key];
    if (typeof value !== 'function') return key === '__proto__' ? value : this.#fence.handOut(value);
    if (value === this.#firstMethod && key === this.#firstName) return this.#firstWrapper;
    return key === 'constructor' ? value : this.#wrapperOf(key, value as Callable);
  }

  set(_: object, key: PropertyKey, value: unknown): boolean {
    const isOpen = this.#fence.makeError === undefined;
    if (typeof value === 'function' && handleOf(value) === undefined) {
      // The next borrower must not run this one's code, so a function lasts only as long as the lease.
      this.attach(key, value);
      if (isOpen) this.touch().lend(key, () => this.#fence.handIn(value));
      return true;
    }
    if (this.#attached !== undefined) delete this.#attached[key];
    return !isOpen || Reflect.set(this.#target, key, this.#fence.handIn(value));
  }

  defineProperty(shell: object, key: PropertyKey, descriptor: PropertyDescriptor): boolean {
    if (descriptor.configurable === false) return false;
    if (typeof descriptor.value === 'function') return this.set(shell, key, descriptor.value);
    return this.#fence.makeError !== undefined || Reflect.defineProperty(this.#target, key, descriptor);
  }

  deleteProperty(_: object, key: PropertyKey): boolean {
    if (this.#attached !== undefined) delete this.#attached[key];
    return this.#fence.makeError !== undefined || Reflect.deleteProperty(this.#target, key);
  }

  has(_: object, key: PropertyKey): boolean {
    return key in this.#target || (this.#attached !== undefined && key in this.#attached);
  }

  ownKeys(): (string | symbol)[] {
    return [...new Set([...Reflect.ownKeys(this.#target), ...Reflect.ownKeys(this.#attached ?? {})])];
  }

  getOwnPropertyDescriptor(shell: object, key: PropertyKey): PropertyDescriptor | undefined {
    const own =
      Reflect.getOwnPropertyDescriptor(this.#attached ?? {}, key) ??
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

  // These two would otherwise change the shell, which all views share.
  setPrototypeOf(): boolean {
    return false;
  }
  preventExtensions(): boolean {
    return false;
  }

  apply(_: object, self: unknown, args: unknown[]): unknown {
    const fn = this.#target as Callable;
    if (this.#parent !== undefined) return this.#parent.#call(this.#name, fn, describeMethod(fn), args);
    const receiver = this.#fence.handIn(self);
    return this.#call(
      undefined,
      (...values) => Reflect.apply(fn, receiver, values),
      describeMethod(fn),
      args,
    );
  }

  construct(_: object, args: unknown[]): object {
    if (this.#fence.makeError !== undefined) throw this.#fence.makeError();
    const values = args.map((each) => this.#fence.handIn(each));
    return this.#fence.handOut(Reflect.construct(this.#target as Callable, values)) as object;
  }

  #wrapperOf(name: PropertyKey, fn: Callable): unknown {
    const known = this.#wrappers?.get(name);
    if (known?.fn === fn) return known.wrapper;
    if (name === inspect.custom) return describeView;
    // `call`, `apply` and `bind` go through the view that they are called on.
    if (typeof this.#target === 'function' && fn === Reflect.get(Function.prototype, name, this.#target))
      return fn;
    const method = describeMethod(fn);
    const wrapper = method.hasMembers
      ? new Handle(this.#fence, fn, this, name).view
      : (...args: unknown[]): unknown => this.#call(name, fn, method, args);
    if (this.#firstMethod === undefined) {
      this.#firstMethod = fn;
      this.#firstName = name;
      this.#firstWrapper = wrapper;
    } else (this.#wrappers ??= new Map()).set(name, { fn, wrapper });
    return wrapper;
  }

  #call(name: PropertyKey | undefined, fn: Callable, method: Method, args: unknown[]): unknown {
    const fence = this.#fence;
    if (fence.makeError !== undefined) return this.#refuse(name, fn, method, args, fence.makeError);
    const role = listenerRole(name);
    if (role !== undefined && (role !== 'add' || isObject(args[1])))
      return this.#listen(role, name, fn, args);
    if (name === 'then') {
      const outcome = new Promise((resolve, reject) => void fn.call(this.#target, resolve, reject));
      return fence.follow(outcome).then(args[0] as Callable, args[1] as Callable);
    }
    if (name === 'pipe') return this.touch().pipe(fn, args);

    for (let index = 0; index < args.length; index++) args[index] = fence.handIn(args[index]);
    fence.rules?.beforeCall?.(this.#target, name, args, fence.atEnd);
    let result: unknown;
    try {
      result = Reflect.apply(fn, this.#target, args);
    } catch (error) {
      fence.rules?.afterThrow?.(this.#target, error);
      throw error;
    }
    fence.rules?.afterCall?.(this.#target, name, result);
    if (!isObject(result)) return result;
    if (result instanceof Promise && result.constructor === Promise) {
      if (args.length > 0 && typeof args[args.length - 1] === 'function')
        method.returnsPromiseGivenFunction = true;
      method.returnsPromise = true;
      return fence.follow(result);
    }
    return result === this.#target ? this.#view : fence.handOut(result);
  }

  #listen(role: string, name: PropertyKey | undefined, fn: Callable, args: unknown[]): unknown {
    const { listeners } = this.touch();
    if (role === 'add')
      return this.#fence.handOut(listeners.add(name, fn, args, this.#fence.handIn(args[1])));
    if (role === 'list') return listeners.of(args[0]);
    if (role === 'remove' && args.length > 1) listeners.remove(args[0], args[1]);
    else listeners.clear(args[0]);
    return this.#view;
  }

  #refuse(
    name: PropertyKey | undefined,
    fn: Callable,
    method: Method,
    args: unknown[],
    makeError: () => Error,
  ): unknown {
    const target = this.#target;
    if (DESCRIBING_METHODS.has(name)) return this.#fence.handOut(Reflect.apply(fn, target, args));
    if (name === 'then') return Promise.reject(makeError()).then(undefined, args[1] as Callable);
    const role = listenerRole(name);
    // The listeners are gone already, so code that tidies up after a release has nothing to fail at.
    if (role === 'remove' || role === 'clear') return this.#view;
    const isHandedOut = this.#view !== this.#fence.view;
    const wasTold = this.#footprint?.wasTold === true;
    // A pipe answers a dropped write by waiting for 'drain'.
    if (role === 'add' && wasTold && args[0] === 'drain') return this.#view;
    if (role === 'add') throw makeError();
    const manner = this.#fence.rules?.refusal?.(target, name, args) ?? usualRefusal(method, args);
    if (isHandedOut && manner === 'throw' && isPlumbing(target, name, wasTold)) {
      return name === 'read' ? null : name === 'write' ? false : this.#view;
    }
    return refuse(manner, args, makeError());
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
