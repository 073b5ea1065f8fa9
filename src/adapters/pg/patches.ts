import type { EventEmitter } from 'node:events';

type Listener = (message: never) => void;

/** The listeners and members that the adapter has put on one client, so that all can be taken off again. */
export class Patches {
  readonly #undo: (() => unknown)[] = [];

  /** Listens ahead of all others, as one of those may be a borrower who checks the connection in there and then. */
  listen(emitter: EventEmitter, event: string, listener: Listener): void {
    emitter.prependListener(event, listener as () => void);
    this.#undo.push(() => emitter.off(event, listener as () => void));
  }

  replaceListener(emitter: EventEmitter, event: string, old: Listener, listener: Listener): void {
    this.#undo.push(() => emitter.prependListener(event, old as () => void));
    this.listen(emitter, event, listener);
    emitter.off(event, old as () => void);
  }

  replaceMember(target: object, key: string, value: unknown): void {
    const own = Object.getOwnPropertyDescriptor(target, key);
    Object.defineProperty(target, key, { value, writable: true, configurable: true });
    this.#undo.push(() =>
      own ? Object.defineProperty(target, key, own) : Reflect.deleteProperty(target, key),
    );
  }

  remove(): void {
    for (const undo of this.#undo.splice(0).reverse()) undo();
  }
}
