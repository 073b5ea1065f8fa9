import type { Connection } from 'mysql2/promise';
import { UsageError } from '../../runtime/errors.js';
import { GRACE_MS } from '../shared/grace.js';
import type { Core } from './driver.js';

/** A paused connection, as behind a stream that nobody reads, would keep a transaction waiting for ever. */
export class StalledError extends UsageError {
  constructor() {
    super(
      'A transaction can neither begin nor end while its connection is paused, as it is by a stream that nobody ' +
        'reads. Read the stream to its end or destroy it first, or give it a connection of its own from checkout().',
    );
  }
}

/** Waits for the answers to all that was sent, and for a status, unless the connection stays paused. */
export function untilAnswered(view: Connection, core: Core): Promise<void> {
  const progress = (): string => `${core.stream.bytesRead} ${core._paused_packets.length}`;
  return new Promise((resolve, reject) => {
    let last = progress();
    const answered = view.ping();
    const timer = setInterval(() => {
      const before = last;
      last = progress();
      if (!core._paused || last !== before) return;
      clearInterval(timer);
      reject(new StalledError());
    }, GRACE_MS);
    answered.finally(() => clearInterval(timer)).then(resolve, reject);
  });
}
