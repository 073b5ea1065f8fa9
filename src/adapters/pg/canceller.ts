import type pg from 'pg';
import { OperationTimeoutError } from '../../runtime/errors.js';
import { realClearTimeout, realSetTimeout } from '../../runtime/real-timers.js';
import { startDeadline } from '../shared/query-timeout.js';
import type { RequestCancel } from './connect/cancel-request.js';
import { resetSocket } from './connect/disconnect.js';
import { activeQuery, isReady, sendQueued, socketOf } from './driver.js';
import type { Sending } from './sending.js';

/** How long a connection has to answer, once its query has been given up. */
const ANSWER_WITHIN_MS = 2000;
/** The server drops a cancel that overtakes its query. */
const REPEAT_AFTER_MS = 100;

function unansweredError(): Error {
  return new OperationTimeoutError(
    `A query was given up, and the server did not confirm its end within ${ANSWER_WITHIN_MS} ms, ` +
      'so the connection was closed.',
  );
}

/**
 * Ends a connection's running query on the server. A cancel names a session and no query, so nothing more is sent
 * until the query has been answered and each cancel is known to have arrived. Failing that, the connection is closed.
 */
export class Canceller {
  /** Set once the client has connected. */
  request!: RequestCancel;
  /** Resolves when the connection is in use again, or closed. */
  underWay: Promise<void> | undefined;

  readonly #client: pg.Client;
  readonly #sending: Sending;

  constructor(client: pg.Client, sending: Sending) {
    this.#sending = sending;
    this.#client = client;
  }

  cancel(): void {
    this.underWay ??= this.#see();
  }

  async #see(): Promise<void> {
    const client = this.#client;
    const socket = socketOf(client);
    this.#sending.isHeld = true;
    const over = new AbortController();
    const stop = (): void => over.abort();
    const stopDeadline = startDeadline(ANSWER_WITHIN_MS, stop);
    socket.once('close', stop);
    const isSafe = await this.#cancelUntilAnswered(over.signal);
    socket.off('close', stop);
    stopDeadline();
    this.underWay = undefined;
    if (!isSafe && !socket.destroyed) {
      resetSocket(socket);
      client.connection.emit('error', unansweredError());
    }
    this.#sending.isHeld = socket.destroyed;
    sendQueued(client);
  }

  async #cancelUntilAnswered(over: AbortSignal): Promise<boolean> {
    // A BEGIN waits for no lock. If it were cancelled, the statements behind it would each commit.
    const mayCancel = activeQuery(this.#client)?.text !== 'BEGIN';
    for (let waitMs = REPEAT_AFTER_MS; !isReady(this.#client); waitMs *= 2) {
      if (over.aborted || (mayCancel && (await this.request(over)) === 'unsure')) return false;
      await this.#answerWithin(waitMs, over);
    }
    return true;
  }

  async #answerWithin(waitMs: number, over: AbortSignal): Promise<void> {
    const { connection } = this.#client;
    if (isReady(this.#client) || over.aborted) return;
    await new Promise<void>((resolve) => {
      const done = (): void => {
        realClearTimeout(timer);
        connection.off('readyForQuery', done);
        over.removeEventListener('abort', done);
        resolve();
      };
      const timer = realSetTimeout(done, waitMs);
      connection.on('readyForQuery', done);
      over.addEventListener('abort', done);
    });
  }
}
