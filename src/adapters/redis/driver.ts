import type { EventEmitter } from 'node:events';

export type Command = readonly unknown[];

/** node-redis' queue of commands. Every route that a borrower has to the server ends in one of its methods. */
export interface Queue {
  /** Commands that are unsent or unanswered. */
  readonly pendingCount: number;
  readonly decoder: { onErrorReply: (error: Error) => void };
  addCommand: (command: Command, options?: unknown) => Promise<unknown>;
  /** Takes `multi()` and pipelines. Older versions pass those to `addCommand`. */
  addBatch?: (commands: { args: Command }[], options: unknown) => Promise<unknown>[];
  subscribe: (...args: unknown[]) => unknown;
  unsubscribe: (...args: unknown[]) => unknown;
  monitor: (...args: unknown[]) => unknown;
  reset: (...args: unknown[]) => unknown;
}

/** Answers reads without the queue. Its keys say nothing of the database, and several clients may share it. */
export interface Cache {
  handleCache: (
    client: object,
    parser: { preserve: unknown },
    send: () => Promise<unknown>,
    transform: ((reply: unknown, preserve: unknown, typeMapping: unknown) => unknown) | undefined,
    typeMapping: unknown,
    ...rest: unknown[]
  ) => Promise<unknown>;
  invalidate(everything: null): void;
}

/** What the adapter needs of a client, whatever its modules, scripts and protocol version. */
export interface Client {
  /** The client itself. What `createClient` and `withTypeMapping` give are objects that inherit from it. */
  readonly _self: EventEmitter;
  readonly options: { socket: { signal?: AbortSignal; socket?: unknown }; database?: number };
  readonly clientSideCache: Cache | undefined;
  readonly isOpen: boolean;
  readonly isReady: boolean;
  readonly isPubSubActive: boolean;
  readonly isWatching: boolean;
  _getQueue(): Queue;
  connect(): Promise<unknown>;
  sendCommand(command: string[]): Promise<unknown>;
  select(database: number): Promise<unknown>;
  unwatch(): Promise<unknown>;
  reset(): Promise<unknown>;
  readonly duplicate: (this: Client, overrides: object) => unknown;
  destroy(): void;
  ref(): void;
  unref(): void;
}
