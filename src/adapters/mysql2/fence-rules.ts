import { EventEmitter } from 'node:events';
import type { FenceRules } from '../../views/index.js';
import { HARMLESS_ON_SOCKET } from '../shared/socket.js';
import { writeInSql } from '../../sql/writes.js';
import { transactionCall } from './borrowed.js';
import { sessionOf } from './session.js';
import { sqlOfCall } from './sql-of.js';

/** mysql2 returns promises from these without marking them `async`. */
const PROMISING =
  /^(query|execute|prepare|beginTransaction|commit|rollback|ping|reset|changeUser|connect|end)$/;

const BEHIND_THE_DRIVER = /^(write|_)|^(handlePacket|startTLS|createBinlogStream)$/;

const hasMethod = (value: object, name: string): boolean => typeof Reflect.get(value, name) === 'function';

export const fenceRules: FenceRules = {
  // Connections, commands, streams, statements and the driver's queues. Rows and fields stay usable.
  reachesSocket: (value) =>
    value instanceof EventEmitter ||
    Symbol.asyncIterator in value ||
    hasMethod(value, 'execute') ||
    hasMethod(value, 'shift'),

  refusal(target, method) {
    // The promise API's connections and statements have this member. Only a statement's `close` is a promise.
    if (!hasMethod(target, 'Promise')) return undefined;
    return 'statement' in target || PROMISING.test(String(method)) ? 'reject' : undefined;
  },

  writeIn: (target, method, args) => writeInSql(sqlOfCall(target, method, args), 'mysql'),

  transactionCall,

  beforeCall(target, method) {
    const session = sessionOf(target);
    if (session === undefined) return;
    // mysql2 has no record of what is sent behind its back, so it cannot tell when the answer is over.
    const name = String(method);
    session.spoiled ||=
      target === session.core.stream ? !HARMLESS_ON_SOCKET.test(name) : BEHIND_THE_DRIVER.test(name);
  },
};
