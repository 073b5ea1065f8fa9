import type { EventEmitter } from 'node:events';

/** The listeners and wrappers that the adapter has put on one client, so that all can be taken off again. */
export class Taps {
  readonly #undo: (() => unknown)[] = [];

  /** Ahead of pg's own listener, which calls the borrower back: it may check the connection in there and then. */
  before(emitter: EventEmitter, event: string, listener: (message: never) => void): void {
    emitter.prependListener(event, listener as () => void);
    this.onRemove(() => emitter.off(event, listener as () => void));
  }

  after(emitter: EventEmitter, event: string, listener: (message: never) => void): void {
    emitter.on(event, listener as () => void);
    this.onRemove(() => emitter.off(event, listener as () => void));
  }

  /** Replaces a method of one object. `wrap` is given the method as it was, bound to that object. */
  around<T extends object, Key extends keyof T>(target: T, key: Key, wrap: (method: T[Key]) => T[Key]): void {
    const method = target[key];
    const wasOwn = Object.hasOwn(target, key);
    target[key] = wrap((method as () => void).bind(target) as T[Key]);
    this.onRemove(() => (wasOwn ? Reflect.set(target, key, method) : Reflect.deleteProperty(target, key)));
  }

  onRemove(undo: () => unknown): void {
    this.#undo.push(undo);
  }

  remove(): void {
    for (const undo of this.#undo.splice(0).reverse()) undo();
  }
}
