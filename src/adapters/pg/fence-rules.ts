import { EventEmitter } from 'node:events';
import { isObject, type FenceRules, type Refusal } from '../../views/index.js';
import { HARMLESS_ON_SOCKET } from '../shared/socket.js';
import { writeInSql } from '../../sql/writes.js';
import { transactionCall } from './borrowed.js';
import { bindSubmittable, withBoundCallback } from './context.js';
import { isSubmittable } from './driver.js';
import { loneCall } from './lone-statement.js';
import { sessionOf } from './session.js';
import { sqlOfCall } from './sql-of.js';
import { fenceSubmittable } from './submittables.js';

function refusalOfQuery([config, values, callback]: readonly unknown[]): Refusal {
  const given = [callback, values, (config as { callback?: unknown } | undefined)?.callback];
  const refuseTo = given.find((each) => typeof each === 'function') as Refusal | undefined;
  // The caller of `query(cursor)` uses what it returns at once, so nothing gentler would be noticed.
  return isSubmittable(config) ? 'throw' : (refuseTo ?? 'reject');
}

export const fenceRules: FenceRules = {
  reachesSocket: (value) => value instanceof EventEmitter && !isSubmittable(value),

  refusal(target, method, args) {
    if (sessionOf(target)?.client !== target) return undefined;
    if (method === 'query') return refusalOfQuery(args);
    if (method === 'end' || method === 'connect')
      return typeof args[0] === 'function' ? 'callback' : 'reject';
    return 'throw';
  },

  writeIn: (target, method, args) => writeInSql(sqlOfCall(target, method, args), 'postgres'),

  transactionCall,

  loneCall,

  beforeCall(target, method, args, atEnd) {
    const session = sessionOf(target);
    if (session === undefined) return;
    if (target !== session.client) {
      // pg has no record of what is sent behind its back, so it cannot tell when the answer is over.
      if (HARMLESS_ON_SOCKET.test(String(method))) return;
      session.sending.leadIn.flush();
      session.spoil();
    } else if (method === 'query' && isObject(args[0])) {
      // It may answer through a callback or events of its own, which no view sees.
      session.anchor = atEnd;
      if (isSubmittable(args[0])) {
        bindSubmittable(args[0]);
        fenceSubmittable(args[0], session, atEnd);
      } else (args as unknown[])[0] = withBoundCallback(args[0]);
    }
  },
};
