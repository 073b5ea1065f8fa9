import type pg from 'pg';
import type { Activity, Link } from '../../runtime/adapter.js';
import { asPerformanceNow } from '../../runtime/environment.js';
import { nextTurn } from '../../runtime/real-timers.js';
import type { AdapterSettings } from '../shared/config/options.js';
import { queryTimeoutOf } from '../shared/query-timeout.js';
import { needsWipe } from '../shared/wiping.js';
import { disconnect } from './connect/disconnect.js';
import { ServerRole } from './connect/server-role.js';
import { backendPid, isEnding, socketOf, typeParsersOf, type TypeParsers } from './driver.js';
import { Patches } from './patches.js';
import { Intake } from './requests/intake.js';
import { Queue } from './requests/queue.js';
import { receive } from './requests/receive.js';
import { ownRequest } from './requests/request.js';
import { Session, WIPE } from './session.js';

const CHANNELS = 'SELECT array(SELECT pg_catalog.pg_listening_channels() ORDER BY 1) AS channels';
const OWN_LOCKS = `SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid()`;

/** By client, and by the client's protocol connection and socket, which a view also hands out. */
const conversations = new WeakMap<object, Conversation>();

export function conversationOf(part: object): Conversation | undefined {
  return conversations.get(part);
}

type Parsers = Pick<TypeParsers, 'text' | 'binary'>;

const copyOf = ({ text, binary }: Parsers): Parsers => ({ text: { ...text }, binary: { ...binary } });

/** The adapter's hold on one client: its requests, and what is known of its session. */
export class Conversation {
  readonly client: pg.Client;
  readonly session: Session;
  readonly role: ServerRole;
  /** Both are there once the client has connected. */
  queue!: Queue;
  intake!: Intake;

  readonly #patches = new Patches();
  readonly #settings: AdapterSettings;
  #firstParsers!: Parsers;
  #parsersChanged = false;
  /** `onConnect` sent a query last time, so that a wipe can go with it. */
  #setUpQueries: boolean | undefined = undefined;

  /** Takes a client that has yet to connect, so as to hear the settings that it starts with. */
  constructor(client: pg.Client, link: Link, settings: AdapterSettings) {
    this.client = client;
    this.#settings = settings;
    this.session = new Session(client, link, settings.onlyIfChanged);
    this.role = new ServerRole(client, link);
    this.#patches.listen(client.connection, 'parameterStatus', (status: Record<string, string>) =>
      this.session.onParameter(status.parameterName!, status.parameterValue!, this.queue?.sent.first),
    );
  }

  /** Takes over the sending and the hearing from pg. */
  connected(): void {
    const { client, session } = this;
    const patches = this.#patches;
    this.queue = new Queue(session);
    this.queue.canceller.limitMs = queryTimeoutOf(this.#settings, session.link);
    this.intake = new Intake(this.queue, patches);
    receive(this.queue, patches);
    patches.listen(client, 'error', (error: unknown) => session.lose(error));
    patches.listen(client, 'end', () => session.lose(new Error('Connection terminated')));
    // A function can LISTEN under the tag of a SELECT. The signs are that somebody waits for news, or that news comes.
    patches.listen(
      client,
      'newListener',
      (event: string) => (session.channelsChanged ||= event === 'notification'),
    );
    patches.listen(
      client.connection,
      'notification',
      () => (session.channelsChanged ||= !session.ownChannels),
    );
    const parsers = typeParsersOf(client);
    const setTypeParser = parsers.setTypeParser.bind(parsers);
    this.#firstParsers = copyOf(parsers);
    patches.replaceMember(parsers, 'setTypeParser', (...args: unknown[]) => {
      this.#parsersChanged = true;
      setTypeParser(...args);
    });
    for (const part of [client, client.connection, socketOf(client)]) conversations.set(part, this);
  }

  get isDirty(): boolean {
    const { session } = this;
    return (
      session.transaction.isOpen ||
      session.due !== undefined ||
      session.channelsChanged ||
      session.writeRefused ||
      session.mayHoldLock ||
      session.spoiled ||
      this.role.isInDoubt ||
      !this.queue.isAtRest ||
      isEnding(this.client) ||
      this.wipeIsDue
    );
  }

  /** Whether `resetSession` asks for a wipe after what has happened since `onConnect`. */
  get wipeIsDue(): boolean {
    return needsWipe(this.#settings, this);
  }

  get used(): boolean {
    return this.session.used;
  }

  get changed(): boolean {
    return this.#parsersChanged || this.session.channelsChanged || this.session.changes?.arePossible === true;
  }

  get activity(): Activity {
    const { session } = this;
    const request = this.queue.sent.first;
    const statement = request?.origin === 'upkeep' ? undefined : request?.text;
    return {
      statement: statement ?? session.lastText,
      dialect: 'postgresql',
      running: request !== undefined && !request.stream?.isSuspended,
      since: session.since === undefined ? undefined : asPerformanceNow(session.since),
      inTransaction: session.hasBegun || session.transaction.isGuarding,
      serverId: backendPid(this.client),
    };
  }

  /** The session as it stands now counts as clean. */
  establish(): void {
    const { session } = this;
    this.#setUpQueries = (this.#setUpQueries ?? session.used) && session.due === undefined;
    this.sendDue();
    if (session.channelsChanged) session.ownChannels = this.channels().catch((error: unknown) => error);
    session.channelsChanged = session.used = this.#parsersChanged = false;
    session.changes?.establish();
  }

  /** Makes the session as it was before `onConnect`. */
  async wipe(): Promise<void> {
    const { session } = this;
    session.ownChannels = undefined;
    session.channelsChanged = false;
    Object.assign(typeParsersOf(this.client), copyOf(this.#firstParsers));
    session.changes?.wiped();
    if (this.#setUpQueries) session.setDue(WIPE);
    else await this.query(WIPE.text);
  }

  /** Sends what is due now, with no query to go with. */
  sendDue(): void {
    const { queue, session } = this;
    if (session.due === undefined || !queue.isAtRest) return;
    queue.add(Object.assign(ownRequest(this.client, session.due.text, 'added'), { steps: [session.due] }));
  }

  /** A statement of the adapter's own. Each value in its rows is text. */
  query<Row extends pg.QueryResultRow>(text: string): Promise<Row[]> {
    return new Promise((resolve, reject) => {
      const done = (error: unknown, result: pg.QueryResult): void =>
        error ? reject(error) : resolve(result.rows as Row[]);
      this.queue.add(ownRequest(this.client, text, 'upkeep', done));
    });
  }

  async channels(): Promise<unknown> {
    return (await this.query(CHANNELS))[0]!.channels;
  }

  async holdsAdvisoryLock(): Promise<boolean> {
    if (this.session.transaction.isOpen) await this.query('ROLLBACK');
    return (await this.query(OWN_LOCKS)).length > 0;
  }

  /** Waits for every query to end. Gives false if that takes over `limitMs`, or the connection is spoiled. */
  async comesToRest(limitMs = Infinity): Promise<boolean> {
    const { queue, session } = this;
    if (!session.spoiled && !queue.isAtRest) {
      let timer: NodeJS.Timeout | undefined;
      let wake!: () => void;
      await new Promise<void>((resolve) => {
        session.sleepers.add((wake = resolve));
        // One more turn of the loop, in case it was stalled and the answer is already in the socket.
        if (limitMs !== Infinity) timer = setTimeout(() => void nextTurn().then(resolve), limitMs);
      });
      clearTimeout(timer);
      session.sleepers.delete(wake);
    }
    return !session.spoiled && queue.isAtRest;
  }

  /** Gives the client back to pg, once the requests that it has no record of are over. */
  detach(): void {
    this.role.detach();
    this.sendDue();
    const { client, queue } = this;
    const handBack = (): void =>
      queue.isAtRest ? this.#patches.remove() : void client.once('drain', handBack);
    handBack();
  }

  close(): Promise<void> {
    const { queue } = this;
    const { first, size } = queue.sent;
    // The adapter's own queries are short, so if one hangs a cancel would not help.
    const mayRun =
      size > 1 || (first !== undefined && first.origin !== 'upkeep' && first.failure === undefined);
    queue.step('CLOSE');
    return disconnect(this.client, mayRun ? queue.canceller.requestCancel : undefined, size);
  }
}
