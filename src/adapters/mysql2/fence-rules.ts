import { EventEmitter } from 'node:events';
import type { Readable } from 'node:stream';
import { isPureRead } from '../../sql/pure-reads.js';
import type { Escapes } from '../../sql/reader.js';
import { writeInSql } from '../../sql/writes.js';
import type { FenceRules } from '../../views/index.js';
import { HARMLESS_ON_SOCKET } from '../shared/socket.js';
import { transactionCall } from './borrowed.js';
import { runsStatement, sqlOfCall } from './calls.js';
import { connectionOf, type Command } from './driver.js';
import { sessionOf } from './session.js';
import { cutStreams, followStream, isQueryStream, openStream } from './streams.js';

/** mysql2 returns promises from these without marking them `async`. */
const PROMISING =
  /^(query|execute|prepare|beginTransaction|commit|rollback|ping|reset|changeUser|connect|end)$/;

const BEHIND_THE_DRIVER = /^(write|_)|^(handlePacket|startTLS|createBinlogStream)$/;

type Members = Partial<Record<'execute' | 'shift' | 'Promise', unknown>>;

const escapesFor = (target: object): Escapes | undefined => sessionOf(connectionOf(target))?.state.escapes;

export const fenceRules: FenceRules = {
  // Connections, commands, sockets, statements and the driver's queues. Rows and fields stay usable.
  reachesSocket(value) {
    if (value instanceof EventEmitter) return !isQueryStream(value);
    const { execute, shift } = value as Members;
    return typeof execute === 'function' || typeof shift === 'function' || Symbol.asyncIterator in value;
  },

  refusal(target, method, [first]) {
    // The promise API's connections and statements have this member. Only a statement's `close` is a promise.
    if (typeof (target as Members).Promise === 'function')
      return 'statement' in target || PROMISING.test(String(method)) ? 'reject' : undefined;
    if (method !== 'query' || !(first instanceof EventEmitter)) return undefined;
    // A query that was made beforehand has its callback in it.
    const query = first as unknown as Command;
    return (error) => (query.onResult ? query.onResult(error) : query.emit('error', error));
  },

  writeIn: (target, method, args) => writeInSql(sqlOfCall(target, method, args), 'mysql', escapesFor(target)),

  onlyReads(target, method, args) {
    const sql = sqlOfCall(target, method, args);
    return typeof sql === 'string' && isPureRead(sql, 'mysql', escapesFor(target));
  },

  openStream: (connection) => openStream(sessionOf(connection)!.core),

  transactionCall,

  beforeCall(target, method, _, atEnd) {
    if (runsStatement(method)) return;
    if (method === 'stream') {
      // Weakly, as a long lease may open any number of streams.
      const query = new WeakRef(target as Command);
      return atEnd((makeError) => cutStreams(query.deref(), makeError));
    }
    const session = sessionOf(target);
    if (session === undefined) return;
    // mysql2 has no record of what is sent behind its back, so it cannot tell when the answer is over.
    const name = String(method);
    session.spoiled ||=
      target === session.core.stream ? !HARMLESS_ON_SOCKET.test(name) : BEHIND_THE_DRIVER.test(name);
  },

  afterCall(target, method, result) {
    if (method === 'stream') followStream(target as Command, result as Readable);
  },
};
