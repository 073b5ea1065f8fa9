import type pg from 'pg';
import {
  conversationChart,
  type ConversationEventType,
  type ConversationFacts,
} from '../../../machines/conversation.js';
import { readClock } from '../../../runtime/environment.js';
import { Actor } from '../../../runtime/interpreter/actor.js';
import { compile, type Action, type ActionName } from '../../../runtime/interpreter/table.js';
import { once } from '../../../runtime/once.js';
import { nextTick } from '../../../runtime/real-timers.js';
import { resetSocket } from '../connect/disconnect.js';
import { isPipelined, showActive, socketOf } from '../driver.js';
import type { Session } from '../session.js';
import { Canceller, unansweredError } from './cancel.js';
import { plan } from './plan.js';
import { RequestList, type Request } from './request.js';
import { Writer } from './send.js';
import { Stream } from './stream.js';

const actions: Record<ActionName<typeof conversationChart>, Action<Queue>> = {
  send: (queue) => queue.sendNext(),
  timeNextInBatch: ({ canceller, sent }) => canceller.startClocks(sent.first!.next!),
  startCancelLimit: ({ canceller }) => canceller.startCancelLimit(),
  stopCancelLimit: ({ canceller }) => canceller.stopCancelLimit(),
  sendCancel: ({ canceller }) => canceller.sendCancel(),
  startPause: ({ canceller }) => canceller.startPause(),
  stopPause: ({ canceller }) => canceller.stopPause(),
  dropSocket({ client }) {
    resetSocket(socketOf(client));
    client.connection.emit('error', unansweredError());
  },
  reportStuck({ session }, error: Error) {
    session.spoil();
    // By then the request's caller has heard why.
    nextTick(() => session.lose(error));
  },
  failWaiting: (queue, error: unknown) => queue.failAll(queue.waiting, error),
  failSent: (queue, error: unknown) => queue.failAll(queue.sent, error),
};

const table = once(() => compile(conversationChart, actions));

/** The requests of one connection that wait or have been sent. It steps the chart, which says when each may go. */
export class Queue implements ConversationFacts {
  readonly client: pg.Client;
  readonly session: Session;
  readonly canceller: Canceller;
  readonly waiting = new RequestList();
  readonly sent = new RequestList();
  /** How many requests have been written. One that fails in the client may or may not have been. */
  sentCount = 0;
  /** The requests that come now are a batch, and are held back to go in one write. */
  isGathering = false;

  private readonly writer: Writer;
  private readonly actor: Actor<Queue, ConversationEventType>;
  private readonly idle: unknown;
  private newestCursor: Request | undefined = undefined;

  constructor(session: Session) {
    this.client = session.client;
    this.session = session;
    this.writer = new Writer(session);
    this.canceller = new Canceller(session.client, this);
    this.actor = new Actor<Queue, ConversationEventType>(table(), this, this);
    this.idle = this.actor.state;
  }

  /** A request that was given up while it waited is dropped when it comes first. */
  get hasWaiting(): boolean {
    const { waiting } = this;
    while (waiting.first?.isSettled) this.takeWaiting();
    return waiting.first !== undefined;
  }

  get mayOverlap(): boolean {
    if (!this.hasWaiting) return false;
    const { last } = this.sent;
    const next = this.waiting.first!;
    if (last === undefined || last.isExclusive || next.isExclusive) return false;
    if (last.isBatched || next.isBatched) return last.isBatched && next.isBatched;
    // Steps depend on the transaction's status, which is known only once all has been answered.
    const { due, transaction } = this.session;
    return isPipelined(this.client) && (due ?? next.settings ?? transaction.settings) === undefined;
  }

  get unanswered(): number {
    return this.sent.size;
  }

  get onlyBegins(): boolean {
    const { kinds } = this.session.factsOf(this.sent.first!);
    return (
      kinds.length > 0 && kinds.every((kind) => ['begin', 'savepoint', 'set-transaction'].includes(kind))
    );
  }

  get isBatched(): boolean {
    return this.sent.first!.isBatched;
  }

  get isAtRest(): boolean {
    return this.actor.state === this.idle && !this.hasWaiting;
  }

  /** Whether a cursor, stream or COPY is open, or waits for its turn. */
  get hasCursor(): boolean {
    return this.newestCursor !== undefined || this.sent.first?.isCursor === true;
  }

  is(state: 'cancelling' | 'broken'): boolean {
    return this.actor.state.keys.has(state);
  }

  add(request: Request): void {
    this.waiting.push(request);
    if (request.isCursor) this.newestCursor = request;
    this.advance();
    if (this.isAtRest) nextTick(() => this.tellIfAtRest());
  }

  step(event: ConversationEventType, error?: unknown): void {
    if (!this.actor.send(event, error)) return;
    this.advance();
    this.tellIfAtRest();
  }

  /** The server's ReadyForQuery has ended the oldest request. */
  answered(): void {
    const request = this.sent.shift()!;
    const isRetried = request.failure === 'retried';
    if (isRetried) {
      Object.assign(request, {
        isPlanned: false,
        steps: undefined,
        stepsDone: 0,
        use: null,
        failure: undefined,
      });
      this.waiting.unshift(request);
    } else request.stopClocks();
    this.actor.send('DONE');
    if (this.sent.first !== undefined) this.canceller.startClocks(this.sent.first);
    this.advance();
    if (!isRetried && request.commit === undefined) request.succeed(this.client.connection);
    this.tellIfAtRest();
  }

  advance(): void {
    const { actor } = this;
    while (actor.send('NEXT'));
    if (!this.isGathering) this.writer.flush();
    showActive(this.client, this.sent.first?.query ?? null);
  }

  /** The chart's `send`. */
  sendNext(): void {
    const request = this.takeWaiting();
    let isDue: boolean;
    try {
      isDue = (request.isPlanned || this.plan(request)) && this.write(request);
    } catch (error) {
      request.failSoon(error, this.client.connection);
      isDue = false;
    }
    if (!isDue) this.actor.send('DONE');
  }

  failAll(requests: RequestList, error: unknown = new Error('Connection terminated')): void {
    this.newestCursor = undefined;
    for (let request; (request = requests.shift());) request.failSoon(error, this.client.connection);
  }

  private takeWaiting(): Request {
    const request = this.waiting.shift()!;
    if (request === this.newestCursor) this.newestCursor = undefined;
    if (request.isSettled) request.stopClocks();
    return request;
  }

  /** Gives whether the request is to be written now. */
  private plan(request: Request): boolean {
    request.isPlanned = true;
    if (request.lateText !== undefined) {
      request.text = request.query.text = request.lateText();
      if (request.text === undefined) return (nextTick(() => request.succeed(this.client.connection)), false);
    }
    const { name } = request.query;
    if (name) request.text = this.session.named.resolve(name, request.text);
    const requests = plan(request, this.session);
    if (requests === undefined) return true;
    for (const each of requests.reverse()) this.waiting.unshift(each);
    if (request.isCursor) this.newestCursor ??= request;
    return false;
  }

  /** Gives whether an answer is due. */
  private write(request: Request): boolean {
    const { session, sent } = this;
    const isAlone = sent.size === 0;
    if (!request.sendsItself) this.writer.write(request, isAlone);
    this.sentCount++;
    sent.push(request);
    if (isAlone) session.since = readClock();
    if (request.sendsItself && !this.startStream(request)) return (sent.shift(), false);
    if (isAlone) this.canceller.startClocks(request);
    return true;
  }

  private startStream(request: Request): boolean {
    const { session } = this;
    const stream = new Stream(request, session);
    request.stream = stream;
    this.actor.send('STREAM');
    showActive(this.client, request.query);
    const makeError = request.isCursor ? request.holder?.makeError : undefined;
    if (makeError === undefined) return stream.start();
    // Its lease is over. In a transaction of the pool's, others go on. Elsewhere it holds back what its borrower
    // queued behind it, such as a COMMIT, until the connection is closed.
    if (session.transaction.isGuarding) return (request.failSoon(makeError(), stream.connection), false);
    session.spoil();
    return true;
  }

  private tellIfAtRest(): void {
    if (!this.isAtRest) return;
    this.session.rested();
    this.client.emit('drain');
  }
}
