import { ErrorReply } from 'redis';
import type { Link } from '../../runtime/adapter.js';
import { LastCommand } from './activity.js';
import type { CommandTable } from './command-table.js';
import { blockingMsOf, effectOf, type Effect } from './commands.js';
import type { Client, Command, Queue } from './driver.js';
import type { QueryLimit } from './query-limit.js';
import { refusalOf } from './writes.js';

const DEMOTED = /\bREADONLY You can't write|^UNBLOCKED .*instance state changed/;

const sessions = new WeakMap<object, Session>();

export function sessionOf(client: object): Session | undefined {
  return sessions.get((client as Client)._self);
}

/** What has been done to one connection. It only listens, so knowing costs no round trip. */
export class Session {
  readonly client: Client;
  /** How `onConnect` left things. */
  clean = { database: 0, isSubscribed: false };
  /** NaN if it is not known. */
  database = 0;
  inMulti = false;
  watching = false;
  /** Someone else may be logged in, or what `onConnect` did is gone. */
  replaced = false;
  /** A command has been sent since `onConnect`. */
  used = false;
  /** A setting has been changed that only a wipe undoes. */
  changed = false;
  /** That wipe has to be a new connection. */
  changedForGood = false;
  /** `onConnect` is done, and no wipe has begun since. */
  isEstablished = false;
  readonly last = new LastCommand((error) => this.#onError(error));
  serverId: number | undefined;
  /** The server was a primary when this connection was made. */
  wasPrimary = false;
  /** Set once it has connected, if there is a `queryTimeoutMs`. */
  limit: QueryLimit | undefined;

  readonly #queue: Queue;
  readonly #link: Link;
  readonly #table: CommandTable;
  readonly #undo: (() => void)[] = [];
  /** No cleaning can make this connection safe to lend again. */
  #spoiled = false;
  #subscriptionsChanged = false;
  #blocking = 0;
  /** Commands whose effect is known only from their reply. */
  #undecided = 0;
  /** An error that the server sent unasked, as it does at its connection limit. */
  #unprompted: Error | undefined;

  constructor(client: Client, link: Link, table: CommandTable) {
    this.client = client;
    this.#link = link;
    this.#table = table;
    const queue = (this.#queue = client._getQueue());
    // node-redis has no event for commands, and tracks only those that were sent by their own methods.
    this.#wrap(queue, 'addCommand', (add) => (command, options) => {
      const refusal = refusalOf([command], table);
      return refusal ? Promise.reject(refusal) : this.#send(command, add(command, options));
    });
    this.#wrap(queue, 'addBatch', (add) => (commands, options) => {
      const refusal = refusalOf(
        commands.map(({ args }) => args),
        table,
      );
      if (refusal) return commands.map(() => Promise.reject(refusal));
      return add!(commands, options).map((reply, index) => this.#send(commands[index]!.args, reply));
    });
    this.#refuseWhole('_executeMulti');
    this.#refuseWhole('_executePipeline');
    this.#before('subscribe', () => (this.#subscriptionsChanged = true));
    this.#before('unsubscribe', () => (this.#subscriptionsChanged = true));
    this.#before('monitor', () => (this.#spoiled = true));
    this.#before('reset', () => (this.replaced = true));
    if (queue.decoder)
      this.#wrap(queue.decoder, 'onErrorReply', (onErrorReply) => (error) => {
        try {
          onErrorReply(error);
        } catch {
          // The driver found no command to give it to. It drops the connection with whatever is thrown here.
          throw (this.#unprompted = error);
        }
      });
    sessions.set(client._self, this);
    this.#undo.push(() => sessions.delete(client._self));
  }

  /** Passes on the loss of the connection. An error that leaves it ready was only some command's. */
  reportTo(broken: (error: unknown) => void): void {
    const { _self: emitter } = this.client;
    const onError = (error: unknown): void => (this.client.isReady ? undefined : broken(error));
    const onEnd = (): void => broken(new Error('The client was closed.'));
    emitter.on('error', onError).on('end', onEnd);
    this.#undo.push(() => emitter.off('error', onError).off('end', onEnd));
  }

  /** The server's own word on why it hung up, if it gave one. */
  get refusal(): Error | undefined {
    return this.#unprompted;
  }

  /** Closing is the only sure way to end a subscription or a blocking command. */
  get isLost(): boolean {
    const { isOpen, isReady, isPubSubActive } = this.client;
    const subscribed = this.clean.isSubscribed ? this.#subscriptionsChanged : isPubSubActive;
    return this.#spoiled || subscribed || this.#blocking > 0 || !isOpen || !isReady;
  }

  get isAtRest(): boolean {
    return this.#queue.pendingCount === 0 && this.#undecided === 0;
  }

  /** Whether a read would get the answer that any other borrower's would. */
  get mayUseCache(): boolean {
    const isHome = this.database === this.clean.database && this.#undecided === this.#blocking;
    return this.isEstablished && isHome && !this.inMulti && !this.replaced && !this.#spoiled;
  }

  get isDirty(): boolean {
    return (
      this.isLost ||
      !this.isAtRest ||
      this.inMulti ||
      this.watching ||
      this.client.isWatching ||
      this.replaced ||
      this.database !== this.clean.database
    );
  }

  /** The session as it stands now counts as clean. */
  establish(): void {
    this.clean = { database: this.database, isSubscribed: this.client.isPubSubActive };
    this.replaced = this.used = this.changed = this.changedForGood = this.#subscriptionsChanged = false;
    this.isEstablished = true;
  }

  detach(): void {
    for (const undo of this.#undo.splice(0)) undo();
  }

  #wrap<T extends object, K extends keyof T>(target: T, key: K, wrap: (original: T[K]) => T[K]): void {
    const original = target[key];
    if (typeof original !== 'function') return;
    target[key] = wrap(original.bind(target) as T[K]);
    this.#undo.push(() => (target[key] = original));
  }

  /** Older versions queue a batch's commands one by one, so those before a write would go out. */
  #refuseWhole(key: '_executeMulti' | '_executePipeline'): void {
    const { _self: client } = this.client;
    const [execute, table] = [client[key], this.#table];
    // It is called on clients with other options too, which inherit from this one.
    client[key] = function (commands, ...rest) {
      const refusal = refusalOf(
        commands.map(({ args }) => args),
        table,
      );
      return refusal ? Promise.reject(refusal) : execute.call(this, commands, ...rest);
    };
    this.#undo.push(() => Reflect.deleteProperty(client, key));
  }

  #before(key: 'subscribe' | 'unsubscribe' | 'monitor' | 'reset', note: () => void): void {
    this.#wrap(this.#queue, key, (original) => (...args) => {
      note();
      const reply = original(...args);
      return reply instanceof Promise ? this.#watch([key], reply) : reply;
    });
  }

  #send(command: Command, reply: Promise<unknown>): Promise<unknown> {
    this.#follow(command, reply);
    return this.#watch(command, reply);
  }

  #watch(command: Command, reply: Promise<unknown>): Promise<unknown> {
    this.last.follow(command, reply);
    return this.limit?.bound(reply, blockingMsOf(command, this.#table)) ?? reply;
  }

  #onError(error: unknown): void {
    if (!(error instanceof ErrorReply)) return;
    this.#link.report?.('failed', error);
    if (this.#spoiled || !DEMOTED.test(error.message)) return;
    this.#spoiled = true;
    // Each idle connection would otherwise fail a write of its own.
    if (this.wasPrimary) this.#link.verifySiblings?.();
  }

  /** Effects count as their replies come, since a command may be refused, withdrawn or sent out of turn. */
  #follow(command: Command, reply: Promise<unknown>): void {
    this.used = true;
    const effect = effectOf(command, this.#table);
    if (effect === undefined) return;
    this.#spoiled ||= effect === 'derail';
    // The server would no longer say what to drop from the cache.
    this.#spoiled ||= effect === 'track' && this.isEstablished && this.client.clientSideCache !== undefined;
    this.changedForGood ||= effect === 'set-for-good';
    this.changed ||= effect === 'set' || effect === 'track' || effect === 'set-for-good';
    this.replaced ||= effect === 'log-in';
    const blocks = Number(effect === 'block');
    const argument = Number(String(command[1]));
    this.#blocking += blocks;
    this.#undecided++;
    const settle = (): void => {
      this.#blocking -= blocks;
      this.#undecided--;
    };
    reply.then(
      () => {
        settle();
        this.#apply(effect, argument);
      },
      (error: unknown) => {
        settle();
        // Given up on by the driver: the server may yet run it.
        if (!(error instanceof ErrorReply)) this.#spoiled = true;
        else if (error.message.startsWith('EXECABORT')) this.#apply(effect, argument);
      },
    );
  }

  #apply(effect: Effect, argument: number): void {
    switch (effect) {
      case 'multi':
        this.inMulti = true;
        break;
      case 'end-multi':
        this.inMulti = this.watching = false;
        break;
      case 'watch':
        this.watching = true;
        break;
      case 'unwatch':
        this.watching &&= this.inMulti;
        break;
      case 'select':
        // Within MULTI it is only queued, and may never run.
        this.database = this.inMulti ? NaN : argument;
    }
  }
}
