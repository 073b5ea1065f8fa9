// All that the drop-in for pg.Pool uses of the adapter, beyond its public face and its options.
import type pg from 'pg';
import { LeaseholdError, QueryTimeoutError } from '../../runtime/errors.js';
import { startDeadline } from '../shared/query-timeout.js';
import { conversationOf, type Conversation } from './conversation.js';
import { textIn } from './requests/intake.js';
import { ownRequest } from './requests/request.js';

export { isSubmittable, LONGEST_TIMER_MS } from './driver.js';
export { asReason } from './requests/cancel.js';
export { tracedLinks } from './untraced.js';

const of = (client: pg.Client): Conversation => conversationOf(client)!;

export const isAtRest = (client: pg.Client): boolean => of(client).queue.isAtRest;
export const isInTransaction = (client: pg.Client): boolean => of(client).session.transaction.isOpen;

/** Waits for every query to end. Gives false if that takes over `limitMs`, or the client is beyond cleaning. */
export const comesToRest = (client: pg.Client, limitMs?: number): Promise<boolean> =>
  of(client).comesToRest(limitMs);

/** Whether a query is under way that somebody waits for, and whose work could still be kept. */
export function hasUsefulQueries(client: pg.Client): boolean {
  const { queue, session } = of(client);
  const wanted = [...queue.sent, ...queue.waiting].filter(({ isSettled }) => !isSettled);
  if (session.spoiled || queue.is('cancelling') || wanted.length === 0) return false;
  return !session.transaction.isOpen || wanted.some((each) => session.factsOf(each).kinds.includes('commit'));
}

/** Asks the server. A transaction is rolled back first, as its own locks look like the session's. */
export const holdsAdvisoryLock = (client: pg.Client): Promise<boolean> => of(client).holdsAdvisoryLock();

/** A failed text may not have got to undo what it did. This has the next reset make sure, or close the client. */
export function distrustAfter(client: pg.Client, query: unknown, error: unknown): void {
  // The pool has refused it, and sent nothing.
  if (error instanceof LeaseholdError && !(error instanceof QueryTimeoutError)) return;
  // A patched `connect` may lend a client of its own.
  const session = conversationOf(client)?.session;
  if (session === undefined) return;
  const text = typeof query === 'string' ? query : textIn(Object(query) as object);
  const { count, kinds, changesSession } = session.read(text ?? '');
  if (kinds.includes('procedure') || (count > 1 && changesSession)) session.spoil();
  else session.mayHoldLock = true;
}

/** If the client has prepared this named query, has it closed along with a later query, and gives true. */
export function evictNamed(client: pg.Client, name: string): boolean {
  const { named } = of(client).session;
  return named.isPrepared(name) && (named.evict(name), true);
}

/** For a client at rest. Its queries until `sendBatch` are reads of different callers, and go in one write. */
export function beginBatch(client: pg.Client): void {
  of(client).queue.isGathering = true;
}

export function sendBatch(client: pg.Client): void {
  const { queue } = of(client);
  queue.isGathering = false;
  queue.advance();
}

export async function measureRoundTrip(client: pg.Client): Promise<number> {
  const start = performance.now();
  await of(client).query('-- ping');
  return performance.now() - start;
}

/**
 * Whether both requests of a batch are answered within `limitMs`. Some poolers take the server away at the first
 * ReadyForQuery, so the second answer is made to come later. If this gives false, the client is of no more use.
 */
export function answersBatch(client: pg.Client, limitMs: number): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const stop = startDeadline(limitMs, () => resolve(false));
    const done = (error: unknown): void => {
      stop();
      // A pooler may also refuse the batch, and hang up. A server that shuts down says nothing about batches.
      if (String((error as pg.DatabaseError | null)?.code).startsWith('57P')) reject(error);
      else resolve(!error || (error as pg.DatabaseError).severity === 'ERROR');
    };
    beginBatch(client);
    for (const [text, callback] of [['SELECT'], ['SELECT pg_catalog.pg_sleep(0.005)', done]] as const) {
      const request = ownRequest(client, text, 'upkeep', callback);
      request.query.queryMode = 'extended';
      of(client).queue.add(Object.assign(request, { isBatched: true, isExclusive: false }));
    }
    sendBatch(client);
  });
}
