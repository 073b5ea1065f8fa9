import type { EventEmitter } from 'node:events';
import type pg from 'pg';
import { activeQuery, forgetPreparedStatements, isAtRest, isEnding } from './driver.js';

const READ_ONLY_TRANSACTION = '25006';

/** By client, and by the client's protocol connection and socket, which a view also hands out. */
const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
}

/** What one connection's server has said about its session. It only listens, so knowing costs no round trip. */
export class Session {
  readonly client: pg.Client;
  inTransaction = false;
  /** A transaction has ended other than by COMMIT since this was last cleared. */
  rolledBack = false;
  /** The channels listened to may differ from those that `onConnect` left. */
  channelsChanged = false;
  /** `onConnect` itself listens to a channel. */
  hasOwnChannels = false;
  /** A write was refused as read-only. Only the server can tell whether it has been demoted. */
  writeRefused = false;
  /** A query has run since `onConnect`. */
  used = false;
  /** No cleaning can make this connection safe to lend again. */
  spoiled = false;
  /** The adapter's own query is running. It is short, so if it hangs a cancel would not help. */
  runningOwnQuery = false;
  /** Never read: it keeps a lease from being collected until its queries are done. */
  anchor: object | undefined;

  readonly #broken: (error: unknown) => void;
  #fatalError: unknown;
  #lastCommand = '';
  #wake: (() => void) | undefined;
  readonly #listeners: [EventEmitter, string, (message: never) => void][];

  constructor(client: pg.Client, broken: (error: unknown) => void) {
    this.client = client;
    this.#broken = broken;
    const lost = (error: unknown): void => {
      this.spoil();
      broken(this.#fatalError ?? error);
    };
    const { connection } = client;
    this.#listeners = [
      [client, 'error', lost],
      [client, 'end', () => lost(new Error('Connection terminated'))],
      [client, 'drain', () => this.#onDrain()],
      [connection, 'readyForQuery', ({ status }: { status: string }) => this.#onReady(status)],
      [connection, 'commandComplete', ({ text }: { text: string }) => this.#onCommand(text)],
      [connection, 'errorMessage', (error: pg.DatabaseError) => this.#onError(error)],
      // A function can LISTEN, and then a notification is the first sign of it.
      [connection, 'notification', () => void (this.channelsChanged ||= !this.hasOwnChannels)],
    ];
    // Ahead of pg's own, which call the borrower back: it may check the connection in there and then.
    for (const [emitter, event, listener] of this.#listeners) {
      emitter.prependListener(event, listener as () => void);
    }
    for (const part of [client, connection, connection.stream]) sessions.set(part, this);
  }

  get isDirty(): boolean {
    return (
      this.inTransaction ||
      this.channelsChanged ||
      this.writeRefused ||
      this.spoiled ||
      !isAtRest(this.client) ||
      isEnding(this.client)
    );
  }

  /** The session as it stands now counts as clean. */
  establish(): void {
    this.hasOwnChannels ||= this.channelsChanged;
    this.channelsChanged = this.used = false;
  }

  /** For a connection that came back between the server's last word and its hanging up. */
  reportFatalError(): void {
    if (this.#fatalError !== undefined) this.#broken(this.#fatalError);
  }

  spoil(): void {
    this.spoiled = true;
    this.#wake?.();
  }

  /** Waits for every query to end. Gives false if that takes over `limitMs`, or the connection is spoiled. */
  async comesToRest(limitMs = Infinity): Promise<boolean> {
    if (!this.spoiled && !isAtRest(this.client)) {
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        // One more turn of the loop, in case it was stalled and the answer is already in the socket.
        if (limitMs !== Infinity) timer = setTimeout(() => setImmediate(resolve), limitMs);
      });
      clearTimeout(timer);
      this.#wake = undefined;
    }
    return !this.spoiled && isAtRest(this.client);
  }

  async query<Row extends pg.QueryResultRow>(text: string): Promise<Row[]> {
    this.runningOwnQuery = true;
    try {
      return (await this.client.query<Row>(text)).rows;
    } finally {
      this.runningOwnQuery = false;
    }
  }

  detach(): void {
    for (const [emitter, event, listener] of this.#listeners) emitter.off(event, listener as () => void);
  }

  #onDrain(): void {
    this.anchor = undefined;
    this.#wake?.();
  }

  #onReady(status: string): void {
    const inTransaction = status !== 'I';
    if (this.inTransaction && !inTransaction && this.#lastCommand !== 'COMMIT') this.rolledBack = true;
    this.inTransaction = inTransaction;
    this.used = true;
  }

  #onCommand(tag: string): void {
    this.#lastCommand = tag;
    switch (tag) {
      case 'LISTEN':
        this.channelsChanged = true;
        break;
      case 'DO':
        this.channelsChanged ||= /listen\b/i.test(String(activeQuery(this.client)?.text));
        break;
      case 'UNLISTEN':
        this.channelsChanged ||= this.hasOwnChannels;
        break;
      case 'DISCARD ALL':
        this.channelsChanged = this.hasOwnChannels;
        forgetPreparedStatements(this.client);
        break;
      case 'DEALLOCATE ALL':
        forgetPreparedStatements(this.client);
    }
  }

  #onError(error: pg.DatabaseError): void {
    this.#lastCommand = '';
    if (error.code === READ_ONLY_TRANSACTION) this.writeRefused = true;
    // The server hangs up next, and pg reports that. Waiting for it lets the borrower's listeners hear it too.
    if (error.severity === 'FATAL' || error.severity === 'PANIC') {
      this.#fatalError = error;
      this.spoil();
    }
  }
}
