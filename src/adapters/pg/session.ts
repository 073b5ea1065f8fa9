import type pg from 'pg';
import type { AdapterSettings } from '../shared/config/options.js';
import { needsWipe } from '../shared/wiping.js';
import { ActivityWatch } from './activity.js';
import { Canceller } from './canceller.js';
import { Changes } from './changes.js';
import { activeQuery, isAtRest, isEnding, typeParsersOf, type TypeParsers } from './driver.js';
import { keepNamedQueriesFresh } from './named-queries.js';
import type { Repertoire } from './prepared/repertoire.js';
import { Sending } from './sending.js';
import { Taps } from './taps.js';
import { TransactionWatch } from './transaction-watch.js';
import { callUntraced } from './untraced.js';
import { Wire } from './wire.js';

const WIPE = 'DISCARD ALL';
const READ_ONLY_TRANSACTION = '25006';

/** By client, and by the client's protocol connection and socket, which a view also hands out. */
const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
}

type Parsers = Pick<TypeParsers, 'text' | 'binary'>;

const copyOf = ({ text, binary }: Parsers): Parsers => ({ text: { ...text }, binary: { ...binary } });

/** What one connection's server has said about its session. It only listens, so knowing costs no round trip. */
export class Session {
  readonly client: pg.Client;
  readonly wire: Wire;
  readonly transaction: TransactionWatch;
  readonly sending: Sending;
  readonly canceller: Canceller;
  readonly activity: ActivityWatch;
  readonly taps = new Taps();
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
  #wake: (() => void) | undefined;
  readonly #settings: AdapterSettings;
  readonly #changes: Changes | undefined;
  readonly #firstParsers: Parsers;
  #parsersChanged = false;
  /** `onConnect` sent a query last time, so that a wipe can go with it. */
  #setUpQueries: boolean | undefined = undefined;

  /** Takes a client that has yet to connect. `connected` must follow once it has. */
  constructor(client: pg.Client, settings: AdapterSettings, broken: (error: unknown) => void) {
    this.client = client;
    this.#broken = broken;
    this.#settings = settings;
    this.#changes = settings.onlyIfChanged ? new Changes(client, this.taps) : undefined;
    this.#firstParsers = copyOf(typeParsersOf(client));
    this.transaction = new TransactionWatch(client);
    this.sending = new Sending(client, this.taps, this.transaction);
    this.wire = new Wire(client, (error) => this.lose(error));
    this.canceller = new Canceller(client, this.sending);
    this.activity = new ActivityWatch(client, this.wire);
  }

  connected(): void {
    const { client } = this;
    const { connection } = client;
    const taps = this.taps;
    this.wire.watch(taps);
    this.activity.watch(taps);
    this.sending.watch();
    keepNamedQueriesFresh(client, taps);
    taps.before(client, 'error', (error: unknown) => this.lose(error));
    taps.before(client, 'end', () => this.lose(new Error('Connection terminated')));
    taps.before(client, 'drain', () => this.#onDrain());
    taps.before(connection, 'readyForQuery', ({ status }: { status: string }) => this.#onReady(status));
    taps.before(connection, 'commandComplete', ({ text }: { text: string }) => this.#onCommand(text));
    taps.before(connection, 'errorMessage', (error: pg.DatabaseError) => this.#onError(error));
    // A function can LISTEN, and then a notification is the first sign of it.
    taps.before(connection, 'notification', () => void (this.channelsChanged ||= !this.hasOwnChannels));
    taps.around(typeParsersOf(client), 'setTypeParser', (setTypeParser) => (...args) => {
      this.#parsersChanged = true;
      setTypeParser(...args);
    });
    for (const part of [client, connection, connection.stream]) sessions.set(part, this);
  }

  async prepareRepeats(repertoire: Repertoire): Promise<void> {
    await this.sending.prepareRepeats(repertoire);
    this.used = false;
  }

  get isDirty(): boolean {
    return (
      this.transaction.isOpen ||
      this.sending.leadIn.due !== undefined ||
      this.channelsChanged ||
      this.writeRefused ||
      this.spoiled ||
      this.wire.wasOutOfStep ||
      !this.#isAtRest ||
      isEnding(this.client) ||
      this.wipeIsDue
    );
  }

  /** Whether `resetSession` asks for a wipe after what has happened since `onConnect`. */
  get wipeIsDue(): boolean {
    return needsWipe(this.#settings, this);
  }

  get changed(): boolean {
    return this.#parsersChanged || this.channelsChanged || this.#changes?.arePossible === true;
  }

  get #isAtRest(): boolean {
    return this.wire.isQuiet && isAtRest(this.client) && this.canceller.underWay === undefined;
  }

  /** The session as it stands now counts as clean. */
  establish(): void {
    const { leadIn } = this.sending;
    this.#setUpQueries = (this.#setUpQueries ?? this.used) && leadIn.due === undefined && leadIn.isPossible;
    leadIn.flush();
    this.hasOwnChannels ||= this.channelsChanged;
    this.channelsChanged = this.used = this.#parsersChanged = false;
    this.#changes?.establish();
  }

  /** Makes the session as it was before `onConnect`. */
  async wipe(): Promise<void> {
    this.hasOwnChannels = false;
    Object.assign(typeParsersOf(this.client), copyOf(this.#firstParsers));
    this.channelsChanged = false;
    if (this.#setUpQueries)
      this.sending.leadIn.due = { text: WIPE, isWipe: true, failed: () => this.spoil() };
    else await this.query(WIPE);
    this.#changes?.wiped();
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
    if (!this.spoiled && !this.#isAtRest) {
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        // One more turn of the loop, in case it was stalled and the answer is already in the socket.
        if (limitMs !== Infinity) timer = setTimeout(() => setImmediate(resolve), limitMs);
      });
      clearTimeout(timer);
      this.#wake = undefined;
    }
    return !this.spoiled && this.#isAtRest;
  }

  async query<Row extends pg.QueryResultRow>(text: string): Promise<Row[]> {
    this.runningOwnQuery = true;
    try {
      return ((await callUntraced(this.client, 'query', text)) as pg.QueryResult<Row>).rows;
    } finally {
      this.runningOwnQuery = false;
    }
  }

  detach(): void {
    this.sending.leadIn.flush();
    // Until a cancel has arrived, the queries of whoever takes the client must be held back.
    if (this.canceller.underWay) void this.canceller.underWay.then(() => this.taps.remove());
    else this.taps.remove();
  }

  lose(error: unknown): void {
    this.spoil();
    this.#broken(this.#fatalError ?? error);
  }

  #onDrain(): void {
    this.sending.onDrain();
    this.anchor = undefined;
    this.#wake?.();
  }

  #onReady(status: string): void {
    this.sending.leadIn.onReady();
    this.transaction.onReady(status);
    this.used = true;
  }

  #onCommand(tag: string): void {
    this.sending.leadIn.onCommand();
    this.transaction.onCommand(tag);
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
    }
  }

  #onError(error: pg.DatabaseError): void {
    this.sending.leadIn.onError();
    this.transaction.onError();
    if (error.code === READ_ONLY_TRANSACTION) this.writeRefused = true;
    // The server hangs up next, and pg reports that. Waiting for it lets the borrower's listeners hear it too.
    if (error.severity === 'FATAL' || error.severity === 'PANIC') {
      this.#fatalError = error;
      this.spoil();
    }
  }
}
