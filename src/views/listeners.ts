import type { Callable } from './method.js';

type Emitter = Partial<Record<string, Callable>>;

interface Entry {
  readonly event: unknown;
  readonly listener: unknown;
  readonly relayed: unknown;
  /** What the driver was given in the listener's place. */
  readonly standIn: unknown;
  readonly options: unknown[];
  readonly remover: Callable | undefined;
}

/** What a method does with listeners, by the names that EventEmitter and EventTarget have made usual. */
export function listenerRole(
  method: PropertyKey | undefined,
): 'add' | 'remove' | 'clear' | 'list' | undefined {
  switch (method) {
    case 'on':
    case 'once':
    case 'addListener':
    case 'prependListener':
    case 'prependOnceListener':
    case 'addEventListener':
      return 'add';
    case 'off':
    case 'removeListener':
    case 'removeEventListener':
      return 'remove';
    case 'removeAllListeners':
      return 'clear';
    case 'listeners':
    case 'rawListeners':
      return 'list';
    default:
      return undefined;
  }
}

export const addsListener = (method: PropertyKey): boolean => listenerRole(method) === 'add';

/** The listeners that one lease has put on one object. A view can see and remove these, and no others. */
export class Listeners {
  readonly #emitter: Emitter;
  readonly #entries = new Set<Entry>();

  constructor(emitter: object) {
    this.#emitter = emitter;
  }

  /** Calls the driver's `add`. `relayed` is the listener's relay. */
  add(name: PropertyKey | undefined, add: Callable, args: unknown[], relayed: unknown): unknown {
    const [event, listener, ...options] = args;
    const emitter = this.#emitter;
    const entries = this.#entries;
    const isDom = name === 'addEventListener';
    if (isDom && this.of(event).includes(listener)) return undefined;
    // Node's removeEventListener overlooks the short form.
    if (isDom && options[0] === true) options[0] = { capture: true };
    const remover = isDom ? emitter.removeEventListener : (emitter.removeListener ?? emitter.off);
    const isOnce =
      name === 'once' ||
      name === 'prependOnceListener' ||
      (options[0] as { once?: boolean } | undefined)?.once;

    // A listener that could be removed is not muted as well: the error that ends a lease must still reach it.
    function standIn(this: unknown, ...values: unknown[]): unknown {
      if (remover === undefined && !entries.has(entry)) return undefined;
      if (isOnce) entries.delete(entry);
      return Reflect.apply(relayed as Callable, this, values);
    }
    const entry = {
      event,
      listener,
      relayed,
      standIn: typeof listener === 'function' ? standIn : listener,
      options,
      remover,
    };
    entries.add(entry);
    return add.call(emitter, event, entry.standIn, ...options);
  }

  of(event: unknown, form: 'listener' | 'relayed' = 'listener'): unknown[] {
    return [...this.#entries].filter((entry) => entry.event === event).map((entry) => entry[form]);
  }

  remove(event: unknown, listener: unknown): void {
    const entry = [...this.#entries].findLast((each) => each.event === event && each.listener === listener);
    if (entry) this.#drop(entry);
  }

  /** Removes the listeners of one event, or of all. */
  clear(event?: unknown): void {
    for (const entry of this.#entries) if (event === undefined || entry.event === event) this.#drop(entry);
  }

  #drop(entry: Entry): void {
    this.#entries.delete(entry);
    entry.remover?.call(this.#emitter, entry.event, entry.standIn, ...entry.options);
  }
}
