import type { FenceRules } from '../../views/index.js';
import { transactionCall } from './borrowed.js';
import { borrowerCalls, resumeAfterError, sqlOfCall, type BorrowerCall } from './calls.js';
import { sessionOf } from './session.js';

/** The methods of a database that change nothing but through their SQL. Any other may, as `function` does. */
const NEUTRAL = new Set<unknown>([
  'prepare',
  'exec',
  'pragma',
  'transaction',
  'createTagStore',
  'backup',
  'serialize',
  'location',
]);

/** The calls that may not write, by their arguments. */
const barred = new WeakMap<object, BorrowerCall['refusalOf']>();

function endCall(): BorrowerCall | undefined {
  const call = borrowerCalls.pop();
  if (call?.session) resumeAfterError(call.session);
  return call;
}

export const fenceRules: FenceRules = {
  reachesSocket: (value) => (sessionOf(value) === undefined ? undefined : true),

  // A function given last, as to `transaction` or `function`, is never a callback.
  refusal: (_, method) => (method === 'backup' ? 'reject' : 'throw'),

  writeIn(target, method, args, refusalOf) {
    if (refusalOf) barred.set(args, refusalOf);
    return sqlOfCall(target, method, args)?.write;
  },

  transactionCall,

  beforeCall(target, method, args) {
    const session = sessionOf(target);
    if (session && !(target === session.db && NEUTRAL.has(method))) {
      // libsql's `close` keeps the locks until the garbage collector has been.
      if (target === session.db && method === 'close') session.rollBack();
      // better-sqlite3's transaction functions would begin and commit one of their own.
      else session.resumeTransaction();
      if (target === session.db && session.changes) session.changes.arePossible = true;
    }
    borrowerCalls.push({ target, method, session, refusalOf: barred.get(args) });
  },

  afterCall(_, __, result) {
    const session = endCall()?.session;
    if (session === undefined || !(result instanceof Promise)) return;
    const settle = (): void => void session.callsInFlight--;
    session.callsInFlight++;
    result.then(settle, settle);
  },

  afterThrow: () => void endCall(),
};
