import { LeaseEndedError, type Link } from '../../../src/index.js';
import type { Block, Tenancy } from './borrowers.js';
import type { World } from './world.js';

/** What the server knows of one connection. */
export class Socket {
  /** `abandoned`: its connect outlasted the bound, and may yet be answered. */
  state: 'opening' | 'abandoned' | 'open' | 'closing' | 'closed' | 'removed' = 'opening';
  /** The driver has handed it to the pool. */
  hasArrived = false;
  /** It arrived after it was abandoned. */
  isStray = false;
  isSetUp = false;
  isBroken = false;
  /** Why it must never be lent again. */
  doom: string | undefined = undefined;
  /** A borrower left something on it. */
  isSoiled = false;
  /** It was taken from a borrower at work, and has not been reset since. */
  isStolen = false;
  /** The pool may reset or close it to be safe, though it need not. */
  isDoubted = false;
  /** Its latest reset leaves what `onConnect` set up. */
  keepsSession = false;
  owesCheckinHook = false;
  needsReloading = false;
  keepsProcessAlive = true;
  /** No borrower has had it since its last connect or ping. */
  isProven = true;
  /** Who began the transaction, and then each savepoint. */
  frames: (Block | Tenancy)[] = [];
  /** More than one only under a pin. */
  readonly holders: Tenancy[] = [];
  /** The adapter call or hook that the pool is waiting for. */
  call: Call | undefined = undefined;
  /** Borrowers' queries that have no answer yet. */
  readonly queries: Call[] = [];
  uses = 0;
  openedAt = Infinity;
  heardAt = 0;
  idleSince = 0;
  /** The bound on the connect or reset under way, which includes its `onConnect`. */
  setUpBy = Infinity;
  /** At the last moment of rest. */
  wasOpen = false;

  readonly id: number;
  readonly link: Link;
  readonly driver: Driver;

  constructor(world: World, id: number, link: Link) {
    this.id = id;
    this.link = link;
    this.driver = new Driver(world, this);
  }

  get isDirty() {
    return this.isSoiled || this.frames.length > 0 || this.queries.length > 0;
  }

  get isIdle() {
    return this.state === 'open' && this.call === undefined && this.holders.length === 0;
  }

  /** Opening, and the pool still wants it. */
  get isComing() {
    return this.state === 'opening' && !this.link.signal.aborted;
  }

  toString() {
    return `connection ${this.id}`;
  }
}

export type CallKind =
  'connect' | 'ping' | 'reset' | 'close' | 'onConnect' | 'onCheckout' | 'onCheckin' | 'query' | 'statement';

/** `no` is an answer of `false`, or a permanent error for a connect. */
export type Outcome = 'ok' | 'fail' | 'no';

/** Something that the server, or a hook, has been asked and has yet to answer. */
export interface Call {
  readonly kind: CallKind;
  readonly socket: Socket;
  readonly startedAt: number;
  readonly deadline: number;
  /** Records the answer, and gives the value to resolve with. */
  readonly onAnswer: ((outcome: Outcome) => unknown) | undefined;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

export class ServerError extends Error {
  readonly kind: CallKind | 'broken';
  readonly socket: Socket;
  readonly isPermanent: boolean;

  constructor(kind: CallKind | 'broken', socket: Socket, isPermanent = false) {
    super(`${kind} on ${socket}`);
    this.kind = kind;
    this.socket = socket;
    this.isPermanent = isPermanent;
  }
}

/** The driver's object: what the pool holds, and what a view stands for. */
export class Driver {
  readonly id: number;
  readonly #world: World;
  readonly #socket: Socket;

  constructor(world: World, socket: Socket) {
    this.id = socket.id;
    this.#world = world;
    this.#socket = socket;
  }

  /** Harmless, so it tells whether a view still reaches the driver. */
  identify() {
    return this.#socket.id;
  }

  soil() {
    this.#socket.isSoiled = true;
  }

  query(onSent?: (driver: Driver) => Call['onAnswer']) {
    return this.#world.server.ask('query', this.#socket, Infinity, onSent?.(this));
  }

  statement(onAnswer: Call['onAnswer']) {
    return this.#world.server.ask('statement', this.#socket, Infinity, onAnswer);
  }
}

/** Whether a view's lease has ended. One that a transaction only keeps out, or has done with, is not cut off. */
export function isCutOff(view: Driver) {
  try {
    return view.identify() < 1;
  } catch (error) {
    return error instanceof LeaseEndedError;
  }
}
