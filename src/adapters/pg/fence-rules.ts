import { EventEmitter } from 'node:events';
import { isPureRead } from '../../sql/pure-reads.js';
import { writeInSql } from '../../sql/writes.js';
import { isObject, type DriverCall, type FenceRules, type Refusal } from '../../views/index.js';
import { HARMLESS_ON_SOCKET } from '../shared/socket.js';
import { bindSubmittable, withBoundCallback } from './context.js';
import { conversationOf, type Conversation } from './conversation.js';
import { isSubmittable, type DriverQuery } from './driver.js';
import { holders, textIn } from './requests/intake.js';
import { cutShort } from './requests/left-open.js';
import type { Holder } from './requests/request.js';
import { transactionCall } from './savepoints.js';

type AtEnd = Parameters<NonNullable<FenceRules['beforeCall']>>[3];

const byLease = new WeakMap<AtEnd, Holder>();

function holderFor(atEnd: AtEnd, { queue, session }: Conversation): Holder {
  const known = byLease.get(atEnd);
  if (known) return known;
  const holder: Holder = { makeError: undefined };
  byLease.set(atEnd, holder);
  atEnd((makeError) => {
    holder.makeError = makeError;
    // The pool's transaction outlasts a borrower who had joined it, and must not wait behind its cursor.
    if (session.transaction.isGuarding && queue.sent.first?.holder === holder)
      cutShort(queue.sent.first, makeError());
  });
  return holder;
}

/** The SQL that a call is to send, if any. */
function sqlOf(target: object, method: unknown, [config]: readonly unknown[]): string | undefined {
  if (method !== 'query') return undefined;
  if (!isObject(config)) return typeof config === 'string' ? config : undefined;
  const { name } = config as DriverQuery;
  return (
    textIn(config) || (name === undefined ? undefined : conversationOf(target)?.session.named.textOf(name))
  );
}

/** Set if the call is `client.query`. */
function queried(target: object, method: unknown): Conversation | undefined {
  const conversation = method === 'query' ? conversationOf(target) : undefined;
  return conversation?.client === target ? conversation : undefined;
}

function refusalOfQuery([config, values, callback]: readonly unknown[]): Refusal {
  const given = [callback, values, (config as { callback?: unknown } | undefined)?.callback];
  const refuseTo = given.find((each) => typeof each === 'function') as Refusal | undefined;
  // The caller of `query(cursor)` uses what it returns at once, so nothing gentler would be noticed.
  return isSubmittable(config) ? 'throw' : (refuseTo ?? 'reject');
}

function loneCall({ client, intake }: Conversation, args: readonly unknown[]): DriverCall {
  const run = (...given: unknown[]): unknown => {
    intake.isLone = true;
    try {
      return Reflect.apply(Reflect.get(client, 'query') as () => unknown, client, given);
    } finally {
      intake.isLone = false;
    }
  };
  return { target: client, method: 'query', args: [...args], run };
}

export const fenceRules: FenceRules = {
  reachesSocket: (value) => value instanceof EventEmitter && !isSubmittable(value),

  onlyCallsBack: (method) => method === 'query',

  refusal(target, method, args) {
    if (conversationOf(target)?.client !== target) return undefined;
    if (method === 'query') return refusalOfQuery(args);
    if (method === 'end' || method === 'connect')
      return typeof args[0] === 'function' ? 'callback' : 'reject';
    return 'throw';
  },

  writeIn(target, method, args) {
    // A statement that is still unanswered could change how strings are read.
    const conversation = conversationOf(target);
    const escapes = conversation?.queue.isAtRest ? conversation.session.escapes : undefined;
    return writeInSql(sqlOf(target, method, args), 'postgres', escapes);
  },

  onlyReads: (target, method, args) => isPureRead(sqlOf(target, method, args) ?? '', 'postgres'),

  transactionCall(target, method, args) {
    const conversation = queried(target, method);
    return conversation && transactionCall(conversation, sqlOf(target, method, args), args);
  },

  loneCall(target, method, args) {
    const conversation = queried(target, method);
    return conversation && loneCall(conversation, args);
  },

  openStream(connection) {
    const { queue } = conversationOf(connection)!;
    if (!queue.hasCursor) return undefined;
    return queue.sent.first?.stream ?? { waitsForBorrower: false, progress: undefined };
  },

  beforeCall(target, method, args, atEnd) {
    const conversation = conversationOf(target);
    if (conversation === undefined) return;
    if (target !== conversation.client) {
      // The queue has no record of what is sent behind its back, so it cannot tell when the answer is over.
      if (HARMLESS_ON_SOCKET.test(String(method))) return;
      conversation.sendDue();
      conversation.session.spoil();
    } else if (method === 'query' && isObject(args[0])) {
      // It may answer through a callback or events of its own, which no view sees.
      conversation.session.anchor = atEnd;
      if (isSubmittable(args[0])) {
        bindSubmittable(args[0]);
        holders.set(args[0], holderFor(atEnd, conversation));
      } else (args as unknown[])[0] = withBoundCallback(args[0]);
    }
  },
};
