import type pg from 'pg';
import type { Activity } from '../../runtime/adapter.js';
import { activeQuery, backendPid, preparedTexts, protocolOf } from './driver.js';
import type { Taps } from './taps.js';
import type { Wire } from './wire.js';

/** Remembers a connection's last statement, and when it began or ended. */
export class ActivityWatch {
  readonly #client: pg.Client;
  readonly #wire: Wire;
  #last: string | undefined;
  #since: number | undefined;

  constructor(client: pg.Client, wire: Wire) {
    this.#client = client;
    this.#wire = wire;
  }

  /** After the wire's own `watch`, so that it sees each message before that has counted it. */
  watch(taps: Taps): void {
    const { connection } = this.#client;
    const timed =
      <Message>(send: (message: Message) => void) =>
      (message: Message): void => {
        if (!this.#isRunning) this.#since = performance.now();
        send(message);
      };
    taps.around(protocolOf(this.#client), 'query', timed);
    taps.around(protocolOf(this.#client), 'execute', timed<object | undefined>);
    const ended = (): void => {
      this.#last = this.#statement;
      this.#since = performance.now();
    };
    for (const event of ['readyForQuery', 'errorMessage', 'portalSuspended'])
      taps.before(connection, event, ended);
  }

  report(inTransaction: boolean): Activity {
    return {
      statement: this.#statement,
      dialect: 'postgresql',
      running: this.#isRunning,
      since: this.#since,
      inTransaction,
      serverId: backendPid(this.#client),
    };
  }

  get #isRunning(): boolean {
    return this.#wire.unanswered > 0 || this.#wire.isFetching;
  }

  get #statement(): string | undefined {
    const query = activeQuery(this.#client);
    if (query === undefined) return this.#last;
    const text = query.text ?? query.cursor?.text ?? (query.name && preparedTexts(this.#client)[query.name]);
    return typeof text === 'string' ? text : this.#last;
  }
}
