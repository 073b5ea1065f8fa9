// A cursor, stream or COPY has the connection to itself, so a transaction's own statements would wait behind it.
import { Writable } from 'node:stream';
import type pg from 'pg';
import { UsageError } from '../../../runtime/errors.js';
import { sleep } from '../../../runtime/real-timers.js';
import { assertLive } from '../../../views/index.js';
import { GRACE_MS } from '../../shared/grace.js';
import type { Queue } from './queue.js';
import type { Request } from './request.js';

const LOOK_EVERY_MS = 5;
/** How long the rest of a COPY TO is read and dropped. The protocol has no way to end one, and keep its transaction. */
const DRAIN_MS = { begin: 10 * GRACE_MS, commit: 10 * GRACE_MS, rollback: GRACE_MS };

export type TransactionStep = 'begin' | 'commit' | 'rollback';

function stillOpenError(): UsageError {
  return new UsageError(
    'A cursor, stream or COPY was still open when its transaction ended, and was cut short. ' +
      "Finish or close it before the transaction's function returns.",
  );
}

function cannotBeginError(): UsageError {
  return new UsageError(
    'A transaction cannot begin while a cursor, stream or COPY is open on its connection. ' +
      'Finish or close that first, or give it a connection of its own from checkout().',
  );
}

/** Leaves alone a query that has sent all that it has to send, and needs nothing more from its borrower. */
export function cutShort(request: Request, error: Error): void {
  const { stream } = request;
  if (!request.isCursor || !stream?.needsBorrower) return;
  stream.cutShort(error);
  request.fail(error, stream.connection);
}

/**
 * Resolves when no cursor, stream or COPY is in the way of a step. One that is in use may finish, unless the step
 * is a rollback. One that nobody has used for a while is cut short, unless the step would begin something.
 */
export async function makeWayFor(step: TransactionStep, view: pg.Client, queue: Queue): Promise<void> {
  let last: { request?: Request; progress?: string; since: number } = { since: 0 };
  let drain: { request: Request; deadline: number } | undefined;
  for (; queue.hasCursor; await sleep(LOOK_EVERY_MS)) {
    assertLive(view);
    const request = queue.sent.first;
    const stream = request?.isCursor ? request.stream : undefined;
    if (request === undefined || stream === undefined) continue;
    const now = performance.now();
    // It may have been cut short by an earlier step, or by the end of its lease. A cancel has a limit of its own.
    if (stream.isDraining && !queue.is('cancelling')) {
      if (drain?.request !== request) drain = { request, deadline: now + DRAIN_MS[step] };
      if (now > drain.deadline) throw step === 'begin' ? cannotBeginError() : stillOpenError();
    }
    if (!stream.needsBorrower) continue;
    const { progress } = stream;
    if (request !== last.request || progress !== last.progress || !stream.waitsForBorrower)
      last = { request, progress, since: now };
    if (step !== 'rollback' && now - last.since < GRACE_MS) continue;
    if (step === 'begin') throw cannotBeginError();
    cutShort(request, stillOpenError());
    // A failed COPY FROM takes the transaction with it.
    if (step === 'commit' && request.query instanceof Writable) throw stillOpenError();
  }
}
