import { queryTimeoutError, startDeadline } from '../shared/query-timeout.js';

/** How long the server has to answer a command that was given up. */
const ANSWER_MS = 2000;

/** Enforces `queryTimeoutMs` on one connection. Redis cannot end a command, except by closing its connection. */
export class QueryLimit {
  readonly #limitMs: number;
  readonly #broken: (error: unknown) => void;
  /** Resolves once the latest blocking command has been answered. Those behind it are timed from then. */
  #blocker: Promise<void> | undefined;

  constructor(limitMs: number, broken: (error: unknown) => void) {
    this.#limitMs = limitMs;
    this.#broken = broken;
  }

  /** Gives the reply, unless it comes too late. */
  bound(reply: Promise<unknown>, blockingMs: number): Promise<unknown> {
    return new Promise((resolve, reject) => {
      let stop: (() => void) | undefined;
      let isAnswered = false;
      const expire = (): void => {
        const error = queryTimeoutError(this.#limitMs);
        reject(error);
        // Left waiting, it would take an element that nobody is there to receive.
        if (blockingMs > 0) this.#broken(error);
        else stop = startDeadline(ANSWER_MS, () => this.#broken(error));
      };
      const start = (): void => {
        if (!isAnswered && blockingMs < Infinity) stop = startDeadline(blockingMs + this.#limitMs, expire);
      };
      const answered = reply.then(resolve, reject).then(() => {
        isAnswered = true;
        stop?.();
        if (this.#blocker === answered) this.#blocker = undefined;
      });
      if (this.#blocker) void this.#blocker.then(start);
      else start();
      if (blockingMs > 0) this.#blocker = answered;
    });
  }
}
