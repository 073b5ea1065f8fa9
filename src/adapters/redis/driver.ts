import type { EventEmitter } from 'node:events';
import { ConfigError } from '../../runtime/errors.js';
import { installedVersion } from '../shared/driver-version.js';

export type Command = readonly unknown[];

/** node-redis' queue of commands. Every route that a borrower has to the server ends in one of its methods. */
export interface Queue {
  /** Commands that are unsent or unanswered. */
  readonly pendingCount: number;
  /** Only the wording of one error depends on it. */
  readonly decoder?: { onErrorReply: (error: Error) => void };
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

/** Queues the commands of a `multi()`. */
export type ExecuteBatch = (
  this: unknown,
  commands: { args: Command }[],
  ...rest: unknown[]
) => Promise<unknown>;

/** What the adapter needs of a client, whatever its modules, scripts and protocol version. */
export interface Client {
  /** The client itself. What `createClient` and `withTypeMapping` give are objects that inherit from it. */
  readonly _self: EventEmitter & { _executeMulti: ExecuteBatch; _executePipeline: ExecuteBatch };
  readonly options: { socket: { signal?: AbortSignal; socket?: unknown }; database?: number };
  readonly clientSideCache: Cache | undefined;
  readonly isOpen: boolean;
  readonly isReady: boolean;
  readonly isPubSubActive: boolean;
  readonly isWatching: boolean;
  _getQueue(): Queue;
  connect(): Promise<unknown>;
  sendCommand(command: string[], options?: object): Promise<unknown>;
  multi(): { addCommand(command: string[]): { execAsPipeline(): Promise<unknown> } };
  select(database: number): Promise<unknown>;
  unwatch(): Promise<unknown>;
  reset(): Promise<unknown>;
  readonly duplicate: (this: Client, overrides: object) => unknown;
  destroy(): void;
  ref(): void;
  unref(): void;
}

/** The options with which a reply comes as plain arrays and strings, whatever the user's mapping of types. */
export const PLAIN_REPLY = { typeMapping: {} };

/** The type of each member without which a dirty connection could pass for a clean one. */
const NEEDED = {
  client: {
    _getQueue: 'function',
    _executeMulti: 'function',
    _executePipeline: 'function',
    _self: 'object',
    isPubSubActive: 'boolean',
    isWatching: 'boolean',
  },
  queue: {
    pendingCount: 'number',
    addCommand: 'function',
    subscribe: 'function',
    unsubscribe: 'function',
    monitor: 'function',
    reset: 'function',
  },
  cache: { handleCache: 'function', invalidate: 'function' },
};

export function unknownDriverError(member: string): ConfigError {
  return new ConfigError(
    `redisAdapter: in ${installedVersion('redis') ?? 'this version of redis'}, ${member} is missing or works in ` +
      'another way, so a dirty connection could not be told from a clean one. Install redis 5.12 or later. If yours ' +
      'is, update leasehold, or go back to the version of redis that worked.',
  );
}

export function checkMembers(client: Client): void {
  const check = (name: keyof typeof NEEDED, holder: object): void => {
    for (const [member, type] of Object.entries(NEEDED[name]))
      if (typeof Reflect.get(holder, member) !== type) throw unknownDriverError(`${name}.${member}`);
  };
  check('client', client);
  check('queue', client._getQueue());
  if (client.clientSideCache) check('cache', client.clientSideCache);
}
