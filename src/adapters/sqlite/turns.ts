import { processWide } from '../../runtime/copies.js';
import { OperationTimeoutError } from '../../runtime/errors.js';

/** By file, those in line. The first has the turn. */
const lines = processWide('sqlite turns', () => new Map<string, (() => void)[]>());

/**
 * One connection's place in the line for a file. SQLite waits for a lock by blocking the thread, and so would
 * stop the very transaction that it waits for. Transactions of one thread therefore wait here instead.
 * A worker has lines of its own, and waits for other threads in SQLite, as for other processes.
 */
export class Turn {
  /** Settles when the turn comes, or will not. */
  readonly ready: Promise<void>;
  /** Gives up the turn, or the place in line. Harmless if called again. */
  leave: () => void = () => {};

  constructor(file: string, timeoutMs: number) {
    const line = lines.get(file) ?? [];
    lines.set(file, line);
    this.ready = new Promise((resolve, reject) => {
      const timer = line.length === 0 ? undefined : setTimeout(() => reject(tooLong(timeoutMs)), timeoutMs);
      const wake = (): void => {
        clearTimeout(timer);
        resolve();
      };
      this.leave = () => {
        const place = line.indexOf(wake);
        if (place === -1) return;
        line.splice(place, 1);
        wake();
        if (line.length === 0) lines.delete(file);
        else if (place === 0) line[0]!();
      };
      if (line.push(wake) === 1) wake();
    });
  }
}

function tooLong(timeoutMs: number): OperationTimeoutError {
  return new OperationTimeoutError(
    `Waited ${timeoutMs} ms for other transactions on this SQLite file, which takes one at a time. Keep ` +
      'transactions short, do not make one wait for another, or raise PRAGMA busy_timeout.',
  );
}
