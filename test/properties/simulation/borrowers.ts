import { AsyncLocalStorage, type AsyncResource } from 'node:async_hooks';
import type { Lease, Owner, Pin } from '../../../src/index.js';
import type { Driver, Socket } from './socket.js';
import type { World } from './world.js';

/** Which borrower's call the running code belongs to. */
export const running = new AsyncLocalStorage<Tenancy | Block>();

/** An owner, and what the schedule has done to it. */
export class Worker {
  fate: 'alive' | 'ended' | 'aborted' | 'dead' = 'alive';
  diedAt = Infinity;
  /** It died silently, and `end()` has been called since. */
  isBuried = false;
  isPolled = false;
  sticky: Tenancy | undefined = undefined;
  owner!: Owner;
  controller: AbortController | undefined = undefined;
  readonly name: string;

  constructor(name: string) {
    this.name = name;
  }

  toString() {
    return this.name;
  }
}

/** What bounds one wait. */
export interface Wait {
  readonly since: number;
  readonly timeoutMs: number;
  /** The caller named no timeout. */
  readonly isUsual: boolean;
  readonly signal: AbortSignal | undefined;
}

/** One checkout as its borrower sees it: waiting, then held or refused, then over. */
export class Tenancy {
  state: 'waiting' | 'held' | 'over' = 'waiting';
  socket: Socket | undefined = undefined;
  view: Driver | undefined = undefined;
  lease: Lease<Driver> | undefined = undefined;
  refusal: unknown = undefined;
  heldSince = 0;
  /** Its outermost blocks. */
  readonly blocks: Block[] = [];
  isSticky = false;
  /** Its holder has released, discarded or removed it. */
  isGivenUp = false;
  isReleased = false;
  /** A rollback on it failed. */
  isSpoilt = false;
  forgottenAt = Infinity;
  /** Its owner was already dead, and the pool may or may not have known. */
  isOwnerInDoubt = false;
  /** The connection that is running `onCheckout` for it. */
  claimed: Socket | undefined = undefined;
  /** It has been in the queue since the last moment of rest, or since it arrived. */
  isQueued = true;
  /** It arrived when there was a slot for it. */
  hadRoom = false;
  waitersAhead = 0;
  cameAfterClose = false;

  /** For a pin: its transaction has begun, so others may share it. */
  isShared = false;
  handle: Pin | undefined = undefined;
  /** Checkouts from this number on came after `pin()` had resolved. */
  pinnedAtId = Infinity;
  /** The pin whose connection it shares. */
  pin: Tenancy | undefined = undefined;

  readonly id: number;
  readonly kind: 'lease' | 'sticky' | 'block' | 'pin';
  readonly worker: Worker | undefined;
  readonly wait: Wait;

  constructor(id: number, kind: Tenancy['kind'], worker: Worker | undefined, wait: Wait) {
    this.id = id;
    this.kind = kind;
    this.worker = worker;
    this.wait = wait;
  }

  /** Its borrower has every reason to think that it still has the connection. */
  get isInUse() {
    if (this.isGivenUp) return false;
    return this.kind === 'lease' || this.kind === 'pin' || this.isSticky || this.blocks.some(isAtWork);
  }

  get isFinished() {
    return (this.kind === 'sticky' || this.kind === 'block') && !this.isSticky && this.blocks.every(isDone);
  }

  claim(world: World, socket: Socket) {
    this.claimed = socket;
    this.isQueued = false;
    world.latestServed = Math.max(world.latestServed, this.id);
  }

  toString() {
    return `${this.kind === 'block' ? 'checkout' : this.kind} ${this.id}`;
  }
}

/** One call of `withConnection` or `transaction`, or through the proxy. */
export class Block {
  hasEntered = false;
  hasReturned = false;
  hasSettled = false;
  hasSentCommit = false;
  isCommitted = false;
  /** What its function threw. */
  failure: Error | undefined = undefined;
  /** Makes its function return or throw. Set once that has been called. */
  finish: ((throws: boolean) => void) | undefined = undefined;
  /** The async context of its function. */
  context: AsyncResource | undefined = undefined;
  readonly children: Block[] = [];
  /** While it waits: how many before it have had their turn or left, and when that number grew. */
  doneAhead = 0;
  readonly movedAt: number[] = [];

  readonly id: number;
  readonly kind: 'block' | 'transaction' | 'proxy call';
  readonly tenancy: Tenancy;
  readonly parent: Block | undefined;
  readonly worker: Worker | undefined;
  readonly wait: Wait;

  constructor(id: number, kind: Block['kind'], tenancy: Tenancy, place: Place, wait: Wait) {
    this.id = id;
    this.kind = kind;
    this.tenancy = tenancy;
    this.parent = place.parent;
    this.worker = place.worker;
    this.wait = wait;
    this.siblings.push(this);
  }

  get siblings() {
    return this.parent ? this.parent.children : this.tenancy.blocks;
  }

  get isInTransaction(): boolean {
    return this.kind === 'transaction' || this.parent?.isInTransaction === true;
  }

  get isWaiting() {
    return !this.hasEntered && !this.hasSettled;
  }

  /** Its function, or that of a block inside it, is running. */
  get isAtWork(): boolean {
    return (this.hasEntered && !this.hasReturned) || this.children.some(isAtWork);
  }

  get isDone(): boolean {
    return this.hasSettled && this.children.every(isDone);
  }

  toString() {
    return `${this.kind} ${this.id}`;
  }
}

const isAtWork = (block: Block) => block.isAtWork;
const isDone = (block: Block) => block.isDone;

/** Where a call is made: as which owner, and from which block's code. */
export interface Place {
  readonly worker: Worker | undefined;
  /** The block whose code makes the call, running or not, and this owner's or not. */
  readonly block: Block | undefined;
  /** That block, if a new one would be nested in it. */
  readonly parent: Block | undefined;
  run<T>(work: () => T): T;
  toString(): string;
}
