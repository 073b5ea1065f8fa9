import type { PostgresText } from '../../sql/postgres-text.js';

/** For `resetSession: 'auto'`: whether the session may differ from the one that `onConnect` left. */
export class Changes {
  /** Something ran that is not known to leave the session alone. */
  isSuspect = false;
  /** The settings that the server reports whenever they change, now and as `onConnect` left them. */
  readonly #reported = new Map<string, string>();
  #established = new Map<string, string>();
  #hasReports = false;
  #mentionedTemporary = false;
  /** `onConnect` may have made a temporary table, and any statement may leave rows in it. */
  #hasOwnTables = false;

  get arePossible(): boolean {
    if (this.isSuspect) return true;
    // SET LOCAL is reported too, and then the old value again.
    this.#hasReports &&= [...this.#reported].some(([name, value]) => this.#established.get(name) !== value);
    return this.#hasReports;
  }

  /** The text counts too, as much changes a session under a harmless tag, or before it fails and gets none. */
  ran({ count, changesSession, mentionsTemporary }: PostgresText): void {
    this.isSuspect ||= changesSession || (this.#hasOwnTables && count > 0);
    this.#mentionedTemporary ||= changesSession && mentionsTemporary;
  }

  reported(name: string, value: string): void {
    this.#reported.set(name, value);
    this.#hasReports = true;
  }

  /** A wipe is under way, and `onConnect` comes next. */
  wiped(): void {
    this.#mentionedTemporary = false;
  }

  establish(): void {
    this.#established = new Map(this.#reported);
    this.#hasOwnTables = this.#mentionedTemporary;
    this.isSuspect = this.#hasReports = false;
  }
}
