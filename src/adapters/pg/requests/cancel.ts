import type pg from 'pg';
import type { ConversationEventType } from '../../../machines/conversation.js';
import { unwatchAbort, watchAbort } from '../../../runtime/abort.js';
import * as is from '../../../runtime/checks.js';
import { OperationTimeoutError } from '../../../runtime/errors.js';
import { realClearTimeout, realSetTimeout } from '../../../runtime/real-timers.js';
import { queryTimeoutError, startDeadline } from '../../shared/query-timeout.js';
import type { RequestCancel } from '../connect/cancel-request.js';
import { socketOf } from '../driver.js';
import type { OpenStream, Request, RequestList } from './request.js';

/** How long a connection has to answer, once its query has been given up. */
const ANSWER_WITHIN_MS = 2000;
const FIRST_PAUSE_MS = 100;
/** How many times within the limit a cursor or stream is looked at. */
const LOOKS = 4;

/** pg and callbacks need an error, and a signal's reason can be anything. */
class Aborted extends Error {
  override readonly name = 'AbortError';
}

function asError(reason: unknown): Error {
  const isFit = typeof reason === 'object' && reason !== null && Object.isExtensible(reason);
  return isFit ? (reason as Error) : new Aborted('The query was aborted.', { cause: reason });
}

/** What a promise rejects with: the signal's own reason. */
export const asReason = (error: unknown): unknown => (error instanceof Aborted ? error.cause : error);

export function unansweredError(): Error {
  return new OperationTimeoutError(
    `A query was given up, and the server did not confirm its end within ${ANSWER_WITHIN_MS} ms, ` +
      'so the connection was closed.',
  );
}

interface Requests {
  readonly sent: RequestList;
  /** Steps the chart, and sends what may be sent after that. */
  step(event: ConversationEventType, error?: Error): void;
}

/** A signal, pg's `query_timeout` and `queryTimeoutMs` all end in `giveUp`. The chart decides what follows. */
export class Canceller {
  /** Set once the client has connected. */
  requestCancel!: RequestCancel;
  /** `queryTimeoutMs`. */
  limitMs = Infinity;

  readonly #client: pg.Client;
  readonly #requests: Requests;
  #underWay: AbortController | undefined;
  #pauseMs = 0;
  #stopLimit: (() => void) | undefined;
  #pause: NodeJS.Timeout | undefined;

  constructor(client: pg.Client, requests: Requests) {
    this.#client = client;
    this.#requests = requests;
  }

  /** Throws if the request must not be sent at all. */
  watchSignal(request: Request, given: unknown): void {
    const signal = is.abortSignal(given, "A query's signal");
    if (signal.aborted) throw asError(signal.reason);
    const watcher = { aborted: (reason: unknown) => this.#giveUp(request, asError(reason), false) };
    watchAbort(signal, watcher);
    request.stopSignal = () => unwatchAbort(signal, watcher);
  }

  /** `query_timeout` runs from the call, as in pg. In a batch it leaves out the time of other callers' reads. */
  startTimeout(request: Request | undefined): void {
    if (!request?.timeoutMs) return;
    request.stopTimeout ??= startDeadline(request.timeoutMs, () =>
      this.#giveUp(request, new Error('Query read timeout'), true),
    );
  }

  /** For a request whose turn on the server has come. The pool bounds its pings and resets itself. */
  startClocks(request: Request): void {
    if (request.isBatched) this.startTimeout(request);
    if (this.limitMs === Infinity || request.origin === 'upkeep' || request.stopLimit) return;
    const expire = (): void => this.#giveUp(request, queryTimeoutError(this.limitMs), true);
    if (request.isCursor) this.#timeWaits(request, request.stream!, expire);
    else request.stopLimit = startDeadline(this.limitMs, expire);
  }

  startCancelLimit(): void {
    this.#underWay = new AbortController();
    this.#pauseMs = FIRST_PAUSE_MS;
    this.#stopLimit = startDeadline(ANSWER_WITHIN_MS, () => this.#requests.step('CANCEL_FAILED'));
  }

  stopCancelLimit(): void {
    this.#stopLimit!();
    this.#underWay!.abort();
  }

  sendCancel(): void {
    void this.requestCancel(this.#underWay!.signal).then((delivery) =>
      this.#requests.step(delivery === 'unsure' ? 'CANCEL_FAILED' : 'CANCEL_OVER'),
    );
  }

  startPause(): void {
    this.#pause = realSetTimeout(() => this.#requests.step('PAUSE_OVER'), this.#pauseMs);
    this.#pauseMs *= 2;
  }

  stopPause(): void {
    realClearTimeout(this.#pause);
  }

  /** Fails a request at once, wherever it has got to. */
  #giveUp(request: Request, error: Error, isOverdue: boolean): void {
    const requests = this.#requests;
    const { sent } = requests;
    request.stopClocks();
    // First, as the caller may answer the failure with its next query.
    if (sent.first === request) requests.step(isOverdue ? 'OVERDUE' : 'ABORTED', error);
    else if (isOverdue && sent.size > 1 && [...sent].includes(request)) requests.step('STUCK', error);
    request.stream?.cutShort(error);
    request.fail(error, this.#client.connection);
  }

  /** A cursor or stream may stay open for as long as its borrower likes, so the limit is on each wait for the server. */
  #timeWaits(request: Request, stream: OpenStream, expire: () => void): void {
    const socket = socketOf(this.#client);
    const readAtStart = socket.bytesRead;
    let { progress } = stream;
    let looksInVain = 0;
    const look = (): void => {
      const before = progress;
      ({ progress } = stream);
      const isBorrowersTurn = socket.bytesRead !== readAtStart && stream.waitsForBorrower;
      looksInVain = progress === before && !isBorrowersTurn ? looksInVain + 1 : 0;
      if (looksInVain === LOOKS) expire();
      else request.stopLimit = startDeadline(this.limitMs / LOOKS, look);
    };
    request.stopLimit = startDeadline(this.limitMs / LOOKS, look);
  }
}
