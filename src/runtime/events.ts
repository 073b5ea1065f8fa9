import type { Outcome } from './adapter.js';
import { callable } from './checks.js';
import { ConfigError, type ConnectionTimeoutError } from './errors.js';
import type { CloseReason, Leak, LeaseEndReason, RefusalReason, Stall } from './reports.js';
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
  /** Callers have waited ten seconds, and no connection has come back. With no listener, it is a process warning. */
  stall: Stall;
  /** A failure that no caller was there to get. The pool has dealt with it, so no listener is needed. */
  error: unknown;
}

/** With those that only the integrations hear. A listener for one of these silences no warning. */
export interface WatchedEvents extends PoolEvents {
  /** A checkout ended with no connection. */
  refused: { readonly reason: RefusalReason; readonly waitedMs: number; readonly error: unknown };
  leaked: Leak;
  stalled: Stall;
  /** What the adapter told through `Link.report`. */
  reported: { readonly id: number; readonly outcome: Outcome; readonly error: unknown };
}

const PUBLIC: readonly string[] = [
  'connect',
  'checkout',
  'checkin',
  'close',
  'timeout',
  'leak',
  'stall',
  'error',
] satisfies (keyof PoolEvents)[];

function assertPublic(name: keyof PoolEvents): keyof PoolEvents {
  if (PUBLIC.includes(name)) return name;
  throw new ConfigError(
    `A pool has no event ${JSON.stringify(String(name))}: the events are ${PUBLIC.join(', ')}.`,
  );
}

export type Labels = Readonly<Record<'name' | 'role' | 'shard', string>>;

/** What a drop-in calls the options that advice names. */
export type OptionNames = Readonly<Partial<Record<'size' | 'checkoutTimeoutMs' | 'maxWaiting', string>>>;

type Listener = (payload: never) => unknown;

/** The pool's events. Listeners run after the step, and one that fails disturbs nothing. */
export class Events {
  /** Each list is replaced, never changed, so an event goes to those who listened when it happened. */
  readonly listeners: Record<keyof WatchedEvents, readonly Listener[]> = {
    connect: [],
    checkout: [],
    checkin: [],
    close: [],
    timeout: [],
    leak: [],
    stall: [],
    error: [],
    refused: [],
    leaked: [],
    stalled: [],
    reported: [],
  };
  /** The pool's name as messages give it. */
  label = '';
  /** The same as tools give it: `primary`, or `primary/reading/default` if the role or shard is another. */
  toolName = '';
  optionNames: OptionNames = {};
  readonly #steps: Steps;

  constructor(labels: Labels, steps: Steps) {
    this.relabel(labels);
    this.#steps = steps;
  }

  relabel({ name, role, shard }: Labels): void {
    const quote = JSON.stringify;
    const isPlain = role === 'writing' && shard === 'default';
    this.label = `Pool ${quote(name)}${isPlain ? '' : ` (role ${quote(role)}, shard ${quote(shard)})`}`;
    this.toolName = isPlain ? name : `${name}/${role}/${shard}`;
  }

  /** Advice, with each option by the name under which this pool's user sets it. */
  reword(advice: string): string {
    return advice.replace(
      /(?<=(?:raise|or) )(?:size|checkoutTimeoutMs|maxWaiting)\b/g,
      (name) => this.optionNames[name as keyof OptionNames] ?? name,
    );
  }

  add(name: keyof PoolEvents, listener: Listener): void {
    this.watch(assertPublic(name), callable(listener, 'The listener'));
  }

  delete(name: keyof PoolEvents, listener: Listener): void {
    this.unwatch(assertPublic(name), listener);
  }

  watch(name: keyof WatchedEvents, listener: Listener): void {
    this.listeners[name] = [...this.listeners[name], listener];
  }

  unwatch(name: keyof WatchedEvents, listener: Listener): void {
    const place = this.listeners[name].lastIndexOf(listener);
    this.listeners[name] = this.listeners[name].filter((_, index) => index !== place);
  }

  emit<Name extends keyof WatchedEvents>(name: Name, payload: WatchedEvents[Name]): void {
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

  #reportFailedListener(name: keyof WatchedEvents, error: unknown): void {
    if (name !== 'error' && this.listeners.error.length > 0) return this.emit('error', error);
    this.warn(
      'LEASEHOLD_LISTENER',
      `a listener for "${name}" failed.`,
      error instanceof Error ? error.stack : undefined,
    );
  }
}
