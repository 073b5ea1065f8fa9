import { drop } from './clock.js';
import { ServerError, type Call, type CallKind, type Outcome, type Socket } from './socket.js';
import type { World } from './world.js';

/** How the server treats a kind of call: answers at once, throws, or leaves it to the schedule. */
export type Manner = Outcome | 'throw' | 'slow';

/** More calls than this with no rest between them is a loop. */
const MOST_CALLS_AT_ONCE = 300;

/** The other end of every connection. It answers when and how the schedule says. */
export class Server {
  readonly sockets: Socket[] = [];
  /** Those that count against `size`. */
  readonly live: Socket[] = [];
  readonly unanswered: Call[] = [];
  manners: Partial<Record<CallKind, Manner>> = {};
  /** Nothing fails any more. */
  isMended = false;
  hasEverRefusedForGood = false;

  // Since the last moment of rest.
  calls = 0;
  connects = 0;
  pings = 0;
  hasOpened = false;
  hasFailedToOpen = false;
  hasRefusedForGood = false;
  failedPingAt = -Infinity;

  // As of the last moment of rest.
  hadEverOpened = false;
  /** One was seen open at rest. The pool may drop a connection in the very tick in which it opens. */
  hadSurelyOpened = false;
  /** The latest connect failed, so the pool may be backing off. */
  failedAt: number | undefined = undefined;
  /** The pool must know by now that this is an outage. */
  isOutage = false;

  readonly #world: World;

  constructor(world: World) {
    this.#world = world;
  }

  ask(kind: CallKind, socket: Socket, deadline: number, onAnswer?: Call['onAnswer']): Promise<unknown> {
    const world = this.#world;
    const isCalm = world.check(
      'settles',
      ++this.calls < MOST_CALLS_AT_ONCE,
      socket,
      'is part of a busy loop',
    );
    const manner = isCalm ? (this.manners[kind] ?? 'ok') : 'slow';
    const call = { kind, socket, startedAt: world.now, deadline, onAnswer, resolve: ignore, reject: ignore };
    world.story?.tell(`${kind} starts on ${socket}`);
    this.unanswered.push(call);
    if (kind === 'query' || kind === 'statement') socket.queries.push(call);
    else socket.call = call;
    if (manner === 'throw' && onAnswer === undefined) {
      this.answer(call, 'fail');
      throw new ServerError(kind, socket);
    }
    return new Promise((resolve, reject) => {
      call.resolve = resolve;
      call.reject = reject;
      if (manner !== 'slow') this.answer(call, manner === 'throw' ? 'fail' : manner);
    });
  }

  answer(call: Call, outcome: Outcome) {
    const { kind, socket } = call;
    const canSayNo = kind === 'ping' || kind === 'reset';
    const isAwaited = socket.call === call;
    this.#world.story?.tell(`${kind} on ${socket} ${outcome === 'ok' ? 'succeeds' : `fails (${outcome})`}`);
    drop(this.unanswered, call);
    drop(socket.queries, call);
    if (isAwaited) socket.call = undefined;
    if (isAwaited && outcome === 'ok') this.#succeed(call);
    else if (isAwaited) this.#fail(call, outcome === 'no');
    else if (kind === 'connect' && outcome === 'ok') socket.hasArrived = socket.isStray = true;

    const value = call.onAnswer?.(outcome);
    if (outcome === 'ok')
      call.resolve(
        kind === 'connect' ? socket.driver : kind === 'reset' && socket.keepsSession ? 'session-kept' : value,
      );
    else if (value === false || (outcome === 'no' && canSayNo)) call.resolve(false);
    else call.reject(new ServerError(kind, socket, outcome === 'no'));
  }

  /** Gives up on each call that has reached its bound. It can still be answered, late. */
  expire() {
    for (let index = this.live.length - 1; index >= 0; index--) {
      const socket = this.live[index];
      const { call } = socket;
      if (call === undefined || call.deadline > this.#world.now) continue;
      this.#world.story?.tell(`${call.kind} on ${socket} reaches its bound`);
      socket.call = undefined;
      if (call.kind === 'onConnect' && socket.isComing) this.hasFailedToOpen = true;
      this.#fail(call, false);
      if (call.kind === 'connect') socket.state = 'abandoned';
    }
  }

  /** The driver reports that a connection is lost. */
  break(socket: Socket) {
    this.#world.story?.tell(`the driver reports ${socket} broken`);
    if (!socket.wasOpen) this.hasFailedToOpen = true;
    socket.isBroken = true;
    socket.doom ??= 'is broken';
    socket.link.broken(new ServerError('broken', socket));
  }

  leave(socket: Socket, state: 'closed' | 'removed') {
    socket.state = state;
    drop(this.live, socket);
  }

  count(test: (socket: Socket) => boolean) {
    let count = 0;
    for (const socket of this.live) if (test(socket)) count++;
    return count;
  }

  /** Within one burst the pool may hear of answers in any order, so this errs on its side. */
  rest() {
    const hasSurelyOpened =
      this.hasOpened && this.live.some((each) => each.state === 'open' && !each.wasOpen);
    if (this.hasFailedToOpen) this.failedAt = this.#world.now;
    else if (hasSurelyOpened) this.failedAt = undefined;
    if (this.hasOpened || this.hasRefusedForGood) this.isOutage = false;
    this.hadEverOpened ||= this.hasOpened;
    this.hadSurelyOpened ||= hasSurelyOpened;
    this.calls = this.connects = this.pings = 0;
    this.hasOpened = this.hasFailedToOpen = this.hasRefusedForGood = false;
    this.failedPingAt = -Infinity;
    for (const socket of this.live) socket.wasOpen = socket.state === 'open';
  }

  #succeed({ kind, socket }: Call) {
    const { now } = this.#world;
    if (kind === 'close') return this.leave(socket, 'closed');
    if (kind !== 'onCheckout') socket.heardAt = now;
    if (kind === 'connect') {
      socket.hasArrived = true;
      this.hasFailedToOpen ||= socket.isBroken;
    } else if (kind === 'ping') socket.isProven = true;
    else if (kind === 'onCheckin') socket.owesCheckinHook = false;
    else if (kind === 'onConnect') socket.isSetUp = true;
    else if (kind === 'reset') {
      socket.isSoiled = socket.isStolen = socket.isDoubted = false;
      socket.isSetUp &&= socket.keepsSession;
      socket.frames = [];
      for (const query of [...socket.queries]) this.answer(query, 'fail');
    }
    if (kind === 'reset' || kind === 'onConnect') socket.idleSince = now;
  }

  #fail({ kind, socket, startedAt }: Call, isPermanent: boolean) {
    socket.doom ??= `failed its ${kind}`;
    if (kind === 'ping') this.failedPingAt = Math.max(this.failedPingAt, startedAt);
    if (kind === 'connect') {
      this.hasFailedToOpen = true;
      this.hasRefusedForGood ||= isPermanent;
      this.hasEverRefusedForGood ||= isPermanent;
    }
    if (kind === 'connect' || kind === 'close') this.leave(socket, 'closed');
  }
}

function ignore() {}
