import { callable } from './checks.js';
import { ConfigError, type ConnectionTimeoutError } from './errors.js';
import type { CloseReason, Leak, LeaseEndReason } from './reports.js';
import type { Steps } from './steps.js';

/** What each event's listeners get. `id` is the connection's, as in `pool.connections()`. */
export interface PoolEvents {
  /** A connection is open and set up. */
  connect: { readonly id: number; readonly durationMs: number };
  /** A lease began. */
  checkout: { readonly id: number; readonly owner: string | undefined; readonly waitedMs: number };
  /** A lease ended, in any way. */
  checkin: { readonly id: number; readonly reason: LeaseEndReason; readonly heldMs: number };
  /** A connection is closed. `error` is what went wrong with it, if anything did. */
  close: { readonly id: number; readonly reason: CloseReason; readonly error: unknown };
  /** A checkout, or a block waiting for its turn, timed out with this error. */
  timeout: ConnectionTimeoutError;
  /** A lease was not given back in time, or at all. */
  leak: Leak;
  /** A failure that no caller was there to get. The pool has dealt with it, so no listener is needed. */
  error: unknown;
}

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
  /** The pool's name as messages give it. */
  readonly label: string;
  readonly #steps: Steps;

  constructor({ name, role, shard }: Record<'name' | 'role' | 'shard', string>, steps: Steps) {
    const quote = JSON.stringify;
    const isPlain = role === 'writing' && shard === 'default';
    this.label = `Pool ${quote(name)}${isPlain ? '' : ` (role ${quote(role)}, shard ${quote(shard)})`}`;
    this.#steps = steps;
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
    this.#steps.after(() => {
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

  /** Asks the adapter something mid-step. A throw is reported, and answered with `fallback`. */
  attempt<T>(question: () => T, fallback: T): T {
    try {
      return question();
    } catch (error) {
      this.emit('error', error);
      return fallback;
    }
  }

  warn(code: string, message: string, detail: string | undefined): void {
    this.#steps.after(() =>
      process.emitWarning(`${this.label}: ${message}`, { type: 'LeaseholdWarning', code, detail }),
    );
  }

  #reportFailedListener(name: keyof PoolEvents, error: unknown): void {
    if (name !== 'error' && this.listeners.error.length > 0) return this.emit('error', error);
    this.warn(
      'LEASEHOLD_LISTENER',
      `a listener for "${name}" failed.`,
      error instanceof Error ? error.stack : undefined,
    );
  }

  #listenersOf(name: keyof PoolEvents): readonly Listener[] {
    if (Object.hasOwn(this.listeners, name)) return this.listeners[name];
    const known = Object.keys(this.listeners).join(', ');
    throw new ConfigError(`A pool has no event ${JSON.stringify(String(name))}: the events are ${known}.`);
  }
}
