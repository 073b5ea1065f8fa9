import { queryTimeoutError, startDeadline } from '../shared/query-timeout.js';
import {
  activeQuery,
  afterSending,
  isCursorOrStream,
  isReady,
  socketOf,
  type DriverQuery,
} from './driver.js';
import { giveUp, isAloneOnServer } from './give-up.js';
import { progressOf, waitsForBorrower } from './left-open.js';
import type { Session } from './session.js';
import type { Taps } from './taps.js';

/** How many times within the limit a cursor or stream is looked at. */
const LOOKS = 4;

/**
 * Enforces `queryTimeoutMs` on one connection. A query's time runs from its turn to the end of its answer. A cursor
 * or stream may stay open for as long as its borrower likes, so there the limit is on each wait for the server.
 */
export class QueryClock {
  readonly #session: Session;
  readonly #limitMs: number;
  #timed: DriverQuery | undefined;
  #stop: (() => void) | undefined;

  constructor(session: Session, limitMs: number, taps: Taps) {
    this.#session = session;
    this.#limitMs = limitMs;
    const stop = (): void => this.#time(undefined);
    afterSending(session.client, taps, () => {
      const query = activeQuery(session.client);
      if (isReady(session.client)) stop();
      else if (query !== undefined && query !== this.#timed) this.#time(query);
    });
    taps.before(socketOf(session.client), 'close', stop);
    taps.onRemove(stop);
  }

  #time(query: DriverQuery | undefined): void {
    this.#stop?.();
    this.#stop = undefined;
    this.#timed = query;
    // The pool bounds its pings and resets itself.
    if (query === undefined || this.#session.runningOwnQuery) return;
    if (isCursorOrStream(query)) this.#timeWaits(query);
    else this.#stop = startDeadline(this.#limitMs, () => this.#expire());
  }

  #timeWaits(query: DriverQuery): void {
    const session = this.#session;
    const socket = socketOf(session.client);
    const readAtStart = socket.bytesRead;
    let progress = progressOf(query, session);
    let looksInVain = 0;
    const look = (): void => {
      const isUnderWay = activeQuery(session.client) === query && socket.bytesRead !== readAtStart;
      const before = progress;
      progress = progressOf(query, session);
      const isWaiting = progress === before && !(isUnderWay && waitsForBorrower(query, session));
      looksInVain = isWaiting ? looksInVain + 1 : 0;
      if (looksInVain === LOOKS) this.#expire();
      else this.#stop = startDeadline(this.#limitMs / LOOKS, look);
    };
    this.#stop = startDeadline(this.#limitMs / LOOKS, look);
  }

  #expire(): void {
    const session = this.#session;
    const error = queryTimeoutError(this.#limitMs);
    const query = activeQuery(session.client);
    const canCancel = isAloneOnServer(session);
    if (canCancel) session.canceller.cancel();
    // It may have failed already, and lack only the server's last word.
    if (query !== undefined && query === this.#timed) giveUp(query, error, session);
    if (!canCancel) session.lose(error);
  }
}
