import type { Activity } from '../../runtime/adapter.js';
import { COUNTERS } from './counters.js';
import { sqlOf, type Command, type Core } from './driver.js';
import { HOLD_COMMITS } from './open-transaction.js';

/** As the borrower wrote it: `query` has put the values into `sql`. What the adapter slips in is left out. */
function textOf(command: Command): string | undefined {
  const text = command._queryOptions?.sql ?? command.query ?? sqlOf(command);
  return typeof text === 'string' && text !== '' && text !== HOLD_COMMITS && text !== COUNTERS
    ? text
    : undefined;
}

/** Keeps a connection's last statement, and when the running command began. */
export class LastStatement {
  readonly #core: Core;
  #text: string | undefined;
  #endedAt = 0;
  #begunAt = 0;

  constructor(core: Core) {
    this.#core = core;
  }

  beforeCommand(): void {
    if (!this.#core._command) this.#begunAt = performance.now();
  }

  afterPacket(command: Command): void {
    if (this.#core._command === command) return;
    const text = textOf(command);
    this.#begunAt = performance.now();
    if (text === undefined) return;
    this.#text = text;
    this.#endedAt = this.#begunAt;
  }

  activity(inTransaction: boolean): Activity {
    const { _command: command, threadId } = this.#core;
    return {
      statement: command ? textOf(command) : this.#text,
      dialect: 'mysql',
      running: Boolean(command),
      since: command ? this.#begunAt : this.#endedAt,
      inTransaction,
      serverId: threadId,
    };
  }
}
