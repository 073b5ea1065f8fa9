import type pg from 'pg';
import { activeQuery, isAtRest, isPipelined, protocolOf } from './driver.js';
import type { Taps } from './taps.js';

/**
 * Counts requests and answers. A request ends with a Query or a Sync message, and its answer with ReadyForQuery.
 *
 * pg does not count: it takes each ReadyForQuery for the end of its current query. So after a cursor has sent
 * Sync twice, it would give every later query the rows of the one before.
 */
export class Wire {
  /** The requests that have been sent in full, and not answered in full. */
  unanswered = 0;
  /** A request has been begun and not ended, as by an open cursor. */
  isMidRequest = false;
  /** The server has been asked for rows, and has not sent them all. */
  isFetching = false;
  /** How many times COMMIT has gone out. A query that fails in the client may or may not have. */
  commitsSent = 0;
  /** The portal that was bound last. */
  portal = '';
  /** pg's count and the server's have differed at some time. */
  wasOutOfStep = false;

  readonly #client: pg.Client;
  readonly #broken: (error: unknown) => void;
  #endedWithSync = false;

  constructor(client: pg.Client, broken: (error: unknown) => void) {
    this.#client = client;
    this.#broken = broken;
  }

  /** Starts to count, on a client that has just connected. */
  watch(taps: Taps): void {
    this.#countRequests(taps);
    this.#countAnswers(taps);
  }

  get isQuiet(): boolean {
    return this.unanswered === 0 && !this.isMidRequest;
  }

  /** Ends a request that its sender has left open, for whose answer pg would wait for ever. */
  endRequest(): void {
    if (this.isMidRequest) protocolOf(this.#client).sync();
  }

  #countRequests(taps: Taps): void {
    const protocol = protocolOf(this.#client);
    const ended = (withSync: boolean): void => {
      this.unanswered++;
      this.isMidRequest = false;
      this.#endedWithSync = withSync;
    };
    taps.around(protocol, 'query', (query) => (text) => {
      // Within a request that has failed, the server would skip it and never answer.
      this.endRequest();
      query(text);
      ended(false);
      if (text === 'COMMIT') this.commitsSent++;
    });
    taps.around(protocol, 'sync', (sync) => () => {
      sync();
      ended(true);
    });
    taps.around(protocol, 'parse', (parse) => (message) => {
      this.isMidRequest = true;
      parse(message);
      if (message.text === 'COMMIT') this.commitsSent++;
    });
    taps.around(protocol, 'execute', (execute) => (message) => {
      this.isMidRequest = this.isFetching = true;
      execute(message);
    });
    taps.around(protocol, 'close', (close) => (message) => {
      // A failed cursor closes its portal after its Sync. The answer would come at the head of a later query's.
      const isStray = !this.isMidRequest && (this.unanswered > 0 || !activeQuery(this.#client));
      if (isStray && message.type === 'P') return;
      this.isMidRequest = true;
      close(message);
    });
    taps.around(protocol, 'bind', (bind) => (message) => {
      this.isMidRequest = true;
      this.portal = message?.portal ?? '';
      try {
        bind(message);
      } catch (error) {
        // Not queueMicrotask, which Jest's fake timers hold back.
        void Promise.resolve().then(() => this.#afterUnsendableValue());
        throw error;
      }
    });
  }

  /** Older versions of pg report the failure, and send no Sync. */
  #afterUnsendableValue(): void {
    const query = activeQuery(this.#client);
    if (this.isMidRequest && query) query.callback = () => {};
    this.endRequest();
  }

  #countAnswers(taps: Taps): void {
    const client = this.#client;
    const { connection } = client;
    const pgListeners = connection.rawListeners('readyForQuery') as ((message: unknown) => void)[];
    connection.removeAllListeners('readyForQuery');
    taps.onRemove(() => pgListeners.forEach((listener) => connection.on('readyForQuery', listener)));

    taps.after(connection, 'readyForQuery', (message: unknown) => {
      if (this.unanswered === 0) {
        this.wasOutOfStep = true;
        this.isMidRequest = false;
        if (isAtRest(client)) this.#broken(new Error('The server answered a request that pg had not made.'));
      } else if ((--this.unanswered > 0 || this.isMidRequest) && !isPipelined(client)) {
        // pg hears only the last, so that even this borrower's next query gets its own rows.
        this.wasOutOfStep = true;
        return;
      }
      this.isFetching = false;
      for (const listener of pgListeners) listener.call(connection, message);
    });
    taps.before(connection, 'portalSuspended', () => void (this.isFetching = false));
    // After an error the server skips all until a Sync, which pg does not send for a query with `rows`.
    taps.after(connection, 'errorMessage', () => this.endRequest());
    taps.before(connection, 'copyInResponse', () => {
      // The server ignores a Sync that it reads during a COPY.
      if (!this.#endedWithSync || this.isMidRequest || isPipelined(client)) return;
      this.unanswered--;
      this.isMidRequest = true;
    });
  }
}
