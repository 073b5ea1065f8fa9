import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Duplex } from 'node:stream';
import { headWithCookie } from './cookies.js';
import type { Limits } from './options.js';
import type { Route } from './replica.js';
import { RequestLife } from './request-life.js';

/** A request of `node:http`, `node:https`, or the compatibility API of `node:http2`. */
export type NodeRequest = IncomingMessage | Http2ServerRequest;
/** The response to a {@link NodeRequest}. */
export type NodeResponse = ServerResponse | Http2ServerResponse;

type Method = (...args: unknown[]) => unknown;

/** Puts `around` in the way of one object's method, as compression middleware does. */
function intercept(
  target: object,
  name: string,
  around: (call: (args?: unknown[]) => unknown, args: unknown[]) => unknown,
): void {
  const methods = target as Record<string, Method>;
  const original = methods[name]!;
  methods[name] = function (this: unknown, ...args) {
    return around((given = args) => original.apply(this, given), args);
  };
}

const exchanges = new WeakMap<NodeResponse, Exchange>();
const unanswered = new WeakMap<EventEmitter, Set<RequestLife>>();

/** What closes when the client goes. A request made up by a test or a serverless wrapper may have none. */
function transportOf(request: NodeRequest): Duplex | undefined {
  const transport = request.httpVersionMajor === 2 ? (request as Http2ServerRequest).stream : request.socket;
  return typeof transport?.once === 'function' ? transport : undefined;
}

/** A pipelined response is not told when its socket closes. One listener serves all that are queued on it. */
function livesOn(socket: EventEmitter): Set<RequestLife> {
  const known = unanswered.get(socket);
  if (known) return known;
  const lives = new Set<RequestLife>();
  unanswered.set(socket, lives);
  socket.once('close', () => lives.forEach((life) => life.hungUp()));
  return lives;
}

/** Tells a request's life what happens to Node's request and response. */
export class Exchange {
  readonly life: RequestLife;
  #isAnswered = false;
  #runningHandlers = 0;

  /** A request that passes through two of this module's wrappers still has one owner. */
  static of(request: NodeRequest, response: NodeResponse, name: () => string, limits: Limits): Exchange {
    let exchange = exchanges.get(response);
    if (!exchange) exchanges.set(response, (exchange = new Exchange(request, response, name(), limits)));
    return exchange;
  }

  private constructor(request: NodeRequest, response: NodeResponse, name: string, limits: Limits) {
    const life = (this.life = new RequestLife(name, limits));
    const transport = transportOf(request);
    const queued = transport && livesOn(transport).add(life);

    // Their events come from the socket, so a body parser's callback would otherwise have no owner.
    for (const emitter of [request, response]) {
      intercept(emitter, 'emit', (emit) => (life.progressed(), life.run(emit)));
    }
    intercept(response, 'write', (write) => (life.progressed(), write()));
    // Not `finish`, which waits for a slow reader and for earlier responses, and never comes after a hang-up.
    intercept(response, 'end', (end) => {
      const result = end();
      queued?.delete(life);
      this.#answered();
      return result;
    });
    (response as EventEmitter).once('close', () => {
      queued?.delete(life);
      life.hungUp();
    });
    if (transport?.destroyed) life.hungUp();
    else if (response.writableEnded) life.answered();
  }

  /** From here on the request runs in that role. */
  follow(route: Route, response: NodeResponse): void {
    this.life.follow(route);
    intercept(response, 'writeHead', (writeHead, args) => {
      const cookie = route.answered();
      return writeHead(cookie ? headWithCookie(args, response.getHeader('set-cookie'), cookie) : args);
    });
  }

  /** Runs a handler whose promise, if it gives one, is part of the request. A throw ends the request. */
  runHandler(handler: () => unknown, onCutOff: () => void): unknown {
    const failed = (error: unknown): void => {
      this.life.finished();
      // A client must not be able to crash the process with an unhandled rejection, just by hanging up.
      if (!this.life.caused(error)) throw error;
      onCutOff();
    };
    const returned = (value: unknown): unknown => {
      if (--this.#runningHandlers === 0 && this.#isAnswered) this.life.finished();
      return value;
    };
    this.#runningHandlers++;
    try {
      const result = this.life.run(handler) as Partial<PromiseLike<unknown>> | undefined;
      return typeof result?.then === 'function'
        ? Promise.resolve(result).then(returned, failed)
        : returned(result);
    } catch (error) {
      return failed(error);
    }
  }

  #answered(): void {
    this.#isAnswered = true;
    if (this.#runningHandlers === 0) this.life.finished();
    else this.life.answered();
  }
}
