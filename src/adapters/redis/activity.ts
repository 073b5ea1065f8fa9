import type { Activity } from '../../runtime/adapter.js';
import type { Command } from './driver.js';

/** A whole line given as the name would hold values. */
export function nameOf(first: unknown): string | undefined {
  const name = String(first);
  return /^[a-z][\w.-]{0,39}$/i.test(name) ? name.toUpperCase() : undefined;
}

/** Keeps the name of a connection's running command, or of its last. Its arguments are never kept. */
export class LastCommand {
  /** Those of the commands that have been sent. Replies come in order, and the first `#answered` have had theirs. */
  readonly #names: unknown[] = [];
  #answered = 0;
  #last: unknown;
  #since = 0;
  readonly #onFailure: (error: unknown) => void;

  /** `onError` is told of each command that fails. */
  constructor(onError: (error: unknown) => void) {
    this.#onFailure = (error) => {
      this.#onReply();
      onError(error);
    };
  }

  follow(command: Command, reply: Promise<unknown>): void {
    if (this.#names.push(command?.[0]) === 1) this.#since = performance.now();
    reply.then(this.#onReply, this.#onFailure);
  }

  get activity(): Activity {
    const running = this.#names.length > 0;
    const name = running ? this.#names[this.#answered] : this.#last;
    return { statement: name === undefined ? undefined : nameOf(name), running, since: this.#since };
  }

  readonly #onReply = (): void => {
    const names = this.#names;
    this.#since = performance.now();
    this.#last = names[this.#answered++];
    if (2 * this.#answered < names.length) return;
    names.copyWithin(0, this.#answered).length -= this.#answered;
    this.#answered = 0;
  };
}
