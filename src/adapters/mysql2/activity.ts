import type { Activity } from '../../runtime/adapter.js';
import { asPerformanceNow, readClock } from '../../runtime/environment.js';
import { excerptOf } from '../../sql/excerpt.js';
import { isOwn, writtenSqlOf, type Command, type Core } from './driver.js';

function textOf(command: Command): string | undefined {
  const text = writtenSqlOf(command);
  return typeof text === 'string' && text !== '' && !isOwn(command) ? text : undefined;
}

/** Keeps the start of a connection's last statement, and when the running command began. */
export class LastStatement {
  readonly #core: Core;
  #text: string | undefined;
  #endedAt = 0;
  #begunAt = 0;

  constructor(core: Core) {
    this.#core = core;
  }

  beforeCommand(): void {
    if (!this.#core._command) this.#begunAt = readClock();
  }

  afterCommand(command: Command): void {
    const text = textOf(command);
    this.#begunAt = readClock();
    if (text === undefined) return;
    this.#text = excerptOf(text);
    this.#endedAt = this.#begunAt;
  }

  activity(inTransaction: boolean): Activity {
    const { _command: command, threadId } = this.#core;
    return {
      statement: command ? textOf(command) : this.#text,
      dialect: 'mysql',
      running: Boolean(command),
      since: asPerformanceNow(command ? this.#begunAt : this.#endedAt),
      inTransaction,
      serverId: threadId,
    };
  }
}
