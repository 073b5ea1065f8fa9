import { ReadOnlyError } from '../../runtime/errors.js';
import type { Command } from './driver.js';

/** Those that the server flags as writes, and the scripts that it does not know to be reads. */
const WRITES = new Set(
  `APPEND BITFIELD BITOP BLMOVE BLMPOP BLPOP BRPOP BRPOPLPUSH BZMPOP BZPOPMAX BZPOPMIN COPY DECR DECRBY DEL DELEX
  EVAL EVALSHA EXPIRE EXPIREAT FCALL FLUSHALL FLUSHDB GEOADD GEOSEARCHSTORE GETDEL GETEX GETSET HDEL HEXPIRE
  HEXPIREAT HGETDEL HGETEX HIMPORT HINCRBY HINCRBYFLOAT HMSET HPERSIST HPEXPIRE HPEXPIREAT HSET HSETEX HSETNX INCR
  INCRBY INCRBYFLOAT LINSERT LMOVE LMPOP LPOP LPUSH LPUSHX LREM LSET LTRIM MIGRATE MOVE MSET MSETEX MSETNX PERSIST
  PEXPIRE PEXPIREAT PFADD PFDEBUG PFMERGE PSETEX RENAME RENAMENX RESTORE RESTORE-ASKING RPOP RPOPLPUSH RPUSH RPUSHX
  SADD SDIFFSTORE SET SETBIT SETEX SETNX SETRANGE SINTERSTORE SMOVE SPOP SREM SUNIONSTORE SWAPDB UNLINK VADD VREM
  VSETATTR XACK XACKDEL XADD XAUTOCLAIM XCLAIM XDEL XDELEX XGROUP XREADGROUP XSETID XTRIM ZADD ZDIFFSTORE ZINCRBY
  ZINTERSTORE ZMPOP ZPOPMAX ZPOPMIN ZRANGESTORE ZREM ZREMRANGEBYLEX ZREMRANGEBYRANK ZREMRANGEBYSCORE
  ZUNIONSTORE`.split(/\s+/),
);

/** A module's commands have a dot in their names, and are told by their verbs. */
const MODULE_WRITE =
  /^\w{1,20}\.(?!.*GET$)\w{0,10}(SET|ADD|ADDNX|DEL|INSERT|APPEND|POP|TRIM|CLEAR|FORGET|TOGGLE|MERGE|BY|CREATE|ALTER|DROP|RULE|UPDATE|RESERVE|LOAD|INIT)\w{0,10}$|^JSON\.FORGET$/;

const wordsIn = (command: Command, from: number): string[] =>
  command.slice(from).map((each) => String(each).toUpperCase());

function writeOf(command: Command): string | undefined {
  const name = String(command[0]).toUpperCase();
  if (name === 'FUNCTION')
    return /^(LOAD|DELETE|FLUSH|RESTORE)$/i.test(String(command[1])) ? name : undefined;
  const stores =
    /^(SORT|GEORADIUS(BYMEMBER)?)$/.test(name) &&
    wordsIn(command, 2).some((each) => /^STORE(DIST)?$/.test(each));
  return stores || WRITES.has(name) || MODULE_WRITE.test(name) ? name : undefined;
}

/**
 * A method's name does not tell its command, but the driver queues that before the method returns. So a call that
 * may not write is let in, and judged at the queue.
 */
let isBarred = false;

export function barWrites(): undefined {
  isBarred = true;
}

export function liftBar(): void {
  isBarred = false;
}

/** What to fail these commands with, if the call under way may not send them. */
export function refusalOf(commands: readonly Command[]): Error | undefined {
  const write = isBarred ? commands.map(writeOf).find((each) => each !== undefined) : undefined;
  if (write === undefined) return undefined;
  return new ReadOnlyError(
    `This ${write} was not sent, because the connection is read-only here: its pool is a replica, or the call was ` +
      'made in connectedTo({ preventWrites: true }). Send it to the pool that writes. For a script that only reads, ' +
      'use EVAL_RO or FCALL_RO.',
  );
}
