// A query's stream has no view. Rows that it has received may be read after the lease, as with mysql2's own pool.
import type { Readable } from 'node:stream';
import { lastQueued, progressOf, type Command, type Core } from './driver.js';

const streams = new WeakSet<object>();
/** For each query that has yet to end. */
const unfinished = new WeakMap<Command, Readable[]>();

const ignore = (): void => {};

export const isQueryStream = (value: object): boolean => streams.has(value);

export function followStream(command: Command, stream: Readable): void {
  streams.add(stream);
  unfinished.set(command, [...(unfinished.get(command) ?? []), stream]);
}

/** The query has had its last packet. From now on, reading its stream must not resume the connection. */
export function finishStream(command: Command): void {
  if (unfinished.delete(command)) command._connection = null;
}

/** A query that is queued behind a stream is sent only once the stream's reader has taken nearly all its rows. */
export function openStream(core: Core): { waitsForBorrower: boolean; progress: string } | undefined {
  const isOpen = core._command && (unfinished.has(core._command) || unfinished.has(lastQueued(core)));
  return isOpen ? { waitsForBorrower: core._paused, progress: progressOf(core) } : undefined;
}

/** At the end of a lease, fails the streams of a query that is still running. */
export function cutStreams(command: Command | undefined, makeError: () => Error): void {
  for (const stream of (command && unfinished.get(command)) ?? []) {
    // mysql2 emits `end` on a destroyed stream too, which would pass for a whole result.
    stream.unpipe().removeAllListeners('end').removeAllListeners('data').removeAllListeners('result');
    (command as unknown as Readable).on('error', ignore);
    // Not at once, since this has the driver go on to whatever is queued.
    process.nextTick(() => stream.on('error', ignore).destroy(makeError()));
  }
}
