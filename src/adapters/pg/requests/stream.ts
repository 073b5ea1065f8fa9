import { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { Readable, Writable } from 'node:stream';
import type pg from 'pg';
import { nextTick } from '../../../runtime/real-timers.js';
import { protocolOf, socketOf, type Protocol } from '../driver.js';
import type { Session } from '../session.js';
import type { OpenStream, Request } from './request.js';

/** These ask nothing of the server, and cannot show another borrower's answers. */
const ALWAYS = new Set<PropertyKey>(['removeListener', 'off', 'resume', 'uncork']);
/** What a cursor or stream needs in order to finish. None of it asks the server for more work. */
const WINDING_UP = new Set<PropertyKey>(['close', 'sync', 'flush', 'once', 'addListener']);

type Message = { name?: string; text?: string; portal?: string; statement?: string; type?: string };

const ignore = (): void => {};

/**
 * A query that writes its own messages, such as a cursor or a COPY. The borrower made it and holds it, so no view can
 * stand in front of it. Instead it gets a stand-in for pg's protocol connection, which counts what it sends, and
 * drops what it may no longer send.
 */
export class Stream implements OpenStream {
  readonly connection: pg.Connection;
  readonly #request: Request;
  readonly #session: Session;
  readonly #protocol: Protocol;
  readonly #socket: Socket;
  #access: 'open' | 'draining' | 'shut' = 'open';
  /** The Query and Sync messages that it has sent, and whose ReadyForQuery is due. */
  #unanswered = 0;
  #isMidRequest = false;
  #endedWithSync = false;
  #isFetching = false;
  #portal = '';
  /** A cursor's `close` waits for a ReadyForQuery, which a silent server would never send. */
  #closers: (() => void)[] | undefined = [];

  constructor(request: Request, session: Session) {
    this.#request = request;
    this.#session = session;
    this.#protocol = protocolOf(session.client);
    this.#socket = socketOf(session.client);
    this.connection = this.#standIn(session.client.connection);
  }

  get needsBorrower(): boolean {
    const { query } = this.#request;
    if (this.#access !== 'open') return false;
    return this.#isCopyingOut || (query instanceof Writable ? !query.writableEnded : this.#isMidRequest);
  }

  get waitsForBorrower(): boolean {
    const { query } = this.#request;
    if (!this.needsBorrower) return false;
    if (query instanceof Writable) return query.writableLength === 0;
    return this.#isCopyingOut ? this.#socket.readableLength > 0 : !this.#isFetching;
  }

  get isSuspended(): boolean {
    return this.#unanswered === 0 && !this.#isFetching;
  }

  get isDraining(): boolean {
    return this.#access === 'draining';
  }

  get progress(): string {
    const { query } = this.#request;
    const { bytesRead, bytesWritten } = this.#socket;
    return [bytesRead, bytesWritten, query instanceof Readable && query.readableLength].join();
  }

  /** COPY TO takes pg's listener off the socket, and reads from there itself. */
  get #isCopyingOut(): boolean {
    return this.#request.query instanceof Readable && this.#socket.listenerCount('data') === 0;
  }

  /** Has the query send its first messages, and gives whether an answer is due. */
  start(): boolean {
    const request = this.#request;
    let refusal: unknown;
    try {
      refusal = request.query.submit(this.connection);
      // A `pg.Query` that could not send a value has told its caller.
      request.isSettled ||= this.#access === 'shut';
    } catch (error) {
      refusal = error;
    }
    // As pg does, this takes any other result for success.
    if (!refusal) return true;
    this.#shut();
    request.failSoon(refusal, this.connection);
    return this.#unanswered > 0;
  }

  heard(message: 'rows' | 'copy-in' | 'error'): void {
    if (message === 'rows') this.#isFetching = false;
    // After an error the server skips all until a Sync.
    else if (message === 'error') this.#shut();
    // The server ignores a Sync that it reads during a COPY.
    else if (this.#endedWithSync && !this.#isMidRequest) {
      this.#unanswered--;
      this.#isMidRequest = true;
    }
  }

  ready(): boolean {
    // It has sent more than one request, or bytes that were not counted. Answers may yet come that nobody expects.
    if (this.#unanswered !== 1 || this.#isMidRequest) this.#session.spoil();
    if (this.#unanswered > 0 && (--this.#unanswered > 0 || this.#isMidRequest)) return false;
    this.#access = 'shut';
    return true;
  }

  cutShort(error: Error): void {
    const { query } = this.#request;
    if (this.#access !== 'open') return;
    if (this.#request.isCursor && query instanceof EventEmitter) query.on('error', ignore);
    if (query instanceof Readable && this.#isCopyingOut) {
      this.#access = 'draining';
      this.#request.isSettled = true;
      query.destroy(error).push = () => true;
      return query._read(0);
    }
    if (query instanceof Writable) this.#protocol.sendCopyFail(error.message);
    // An open portal would keep its tables from being altered for the rest of the transaction.
    else if (this.#isMidRequest) this.#protocol.close({ type: 'P', name: this.#portal });
    this.#shut();
    if (query instanceof Writable) query.destroy(error);
  }

  ended(): void {
    const closers = this.#closers;
    this.#closers = undefined;
    closers?.forEach((closer) => closer());
  }

  #shut(): void {
    this.#access = 'shut';
    this.#endRequest();
  }

  #endRequest(): void {
    if (!this.#isMidRequest) return;
    this.#protocol.sync();
    this.#count('sync');
  }

  #standIn<T extends object>(part: T): T {
    return new Proxy(part, {
      get: (target, key) => {
        // pg's Query notes here what it has sent, and counts on pg's client to take that out again.
        if (key === 'submittedNamedStatements') return {};
        const value: unknown = Reflect.get(target, key);
        if (key === 'stream') return this.#standIn(value as object);
        if (typeof value !== 'function' || key === 'constructor') return value;
        return (...args: unknown[]) => this.#call(target, key, value as () => unknown, args);
      },
    });
  }

  /** A call that is dropped does not throw, as it may be made from the socket's handler. */
  #call(target: object, key: PropertyKey, method: () => unknown, args: unknown[]): unknown {
    if (key === 'once' && args[0] === 'readyForQuery') {
      const closer = args[1] as () => void;
      return this.#closers ? this.#closers.push(closer) : nextTick(closer);
    }
    if (!ALWAYS.has(key) && this.#access !== 'draining') {
      if (this.#access === 'shut') return null;
      if (this.#request.holder?.makeError && !WINDING_UP.has(key)) return (this.#session.spoil(), null);
    }
    if (target !== this.#protocol) return Reflect.apply(method, target, args);
    // The answer to a Close behind the Sync would come at the head of a later request's.
    if (key === 'close' && !this.#isMidRequest && this.#unanswered > 0) return null;
    if (key === 'query') this.#endRequest();
    if (key === 'parse') args[0] = this.#beforeParse(args[0] as Message);
    this.#count(key, args[0]);
    try {
      return Reflect.apply(method, target, args);
    } catch (error) {
      if (key === 'bind') this.#shut();
      throw error;
    }
  }

  #beforeParse(message: Message): Message {
    const { name } = message;
    if (!name) return message;
    const { named, toClose } = this.#session;
    const text = message.text ?? named.textOf(name);
    if (text !== undefined && named.mustParse(name, text)) this.#request.parses = name;
    for (const each of toClose.splice(0)) this.#protocol.close({ type: 'S', name: each });
    return { ...message, text: text! };
  }

  #count(key: PropertyKey, message?: unknown): void {
    const session = this.#session;
    const { text, portal, statement } = (message ?? {}) as Message;
    if (key === 'query' || key === 'sync') {
      this.#unanswered++;
      this.#isMidRequest = false;
      this.#endedWithSync = key === 'sync';
    } else if (['parse', 'bind', 'describe', 'execute', 'close'].includes(key as string))
      this.#isMidRequest = true;
    if (key === 'execute') this.#isFetching = true;
    if (key === 'bind') this.#portal = portal ?? '';
    const sql = key === 'query' ? message : statement ? session.named.textOf(statement) : text;
    if (typeof sql === 'string' && sql !== this.#request.text) session.note(session.read(sql));
  }
}
