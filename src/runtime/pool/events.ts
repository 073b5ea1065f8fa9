import { callable } from '../checks.js';
import { ConfigError } from '../errors.js';
import type { PoolEvents } from '../reports.js';
import type { Core } from './core.js';

type Listener = (payload: never) => unknown;

/** The pool's events. Listeners run after the step, and one that fails disturbs nothing. */
export class Events {
  /** Each list is replaced, never changed, so an event goes to those who listened when it happened. */
  readonly listeners: Record<keyof PoolEvents, readonly Listener[]> = {
    connect: [],
    checkout: [],
    checkin: [],
    close: [],
    timeout: [],
    leak: [],
    error: [],
  };
  readonly #core: Core;

  constructor(core: Core) {
    this.#core = core;
  }

  add(name: keyof PoolEvents, listener: Listener): void {
    this.listeners[name] = [...this.#listenersOf(name), callable(listener, 'The listener')];
  }

  delete(name: keyof PoolEvents, listener: Listener): void {
    const place = this.#listenersOf(name).lastIndexOf(listener);
    this.listeners[name] = this.listeners[name].filter((_, index) => index !== place);
  }

  emit<Name extends keyof PoolEvents>(name: Name, payload: PoolEvents[Name]): void {
    const listeners = this.listeners[name];
    if (listeners.length === 0) return;
    const fail = (error: unknown): void => this.#reportFailedListener(name, error);
    this.#core.afterStep(() => {
      for (const listener of listeners) {
        try {
          const result = listener(payload as never) as Partial<PromiseLike<unknown>> | undefined;
          if (typeof result?.then === 'function') result.then(undefined, fail);
        } catch (error) {
          fail(error);
        }
      }
    });
  }

  #reportFailedListener(name: keyof PoolEvents, error: unknown): void {
    if (name !== 'error' && this.listeners.error.length > 0) return this.emit('error', error);
    process.emitWarning(`${this.#core.label}: a listener for "${name}" failed.`, {
      type: 'LeaseholdWarning',
      code: 'LEASEHOLD_LISTENER',
      detail: error instanceof Error ? error.stack : undefined,
    });
  }

  #listenersOf(name: keyof PoolEvents): readonly Listener[] {
    if (Object.hasOwn(this.listeners, name)) return this.listeners[name];
    const known = Object.keys(this.listeners).join(', ');
    throw new ConfigError(`A pool has no event ${JSON.stringify(String(name))}: the events are ${known}.`);
  }
}
