import type pg from 'pg';
import { protocolOf } from './driver.js';
import type { Taps } from './taps.js';

/** Joins the messages between `begin` and `end` into one buffer, which costs less than corking the socket. */
export class OneWrite {
  #send!: (bytes: Buffer) => unknown;
  #messages: Buffer[] = [];
  #depth = 0;

  constructor(client: pg.Client, taps: Taps) {
    taps.around(protocolOf(client), '_send', (send) => {
      this.#send = send;
      return (message) => (this.#depth > 0 ? this.#messages.push(message) : send(message));
    });
  }

  begin(): void {
    this.#depth++;
  }

  end(): void {
    if (--this.#depth > 0 || this.#messages.length === 0) return;
    const bytes = Buffer.concat(this.#messages);
    this.#messages = [];
    this.#send(bytes);
  }
}
