import { EventEmitter } from 'node:events';
import type { FenceRules } from '../../views/index.js';
import { sessionOf } from './session.js';
import { barWrites, liftBar } from './writes.js';

/** node-redis returns promises from these without marking them `async`. A listener given last is no callback. */
const PROMISING = /^(sendCommand|[ps]?(un)?subscribe|extendPubSub\w+|quit|close|disconnect)$/i;
const PROMISING_ELSEWHERE = /^(exec\w*Typed|next|return|throw)$/;

export const fenceRules: FenceRules = {
  reachesSocket(value) {
    // `duplicate` and `createPool` open sockets of their own, which their maker must be able to close.
    if (value instanceof EventEmitter) return !('_self' in value) || sessionOf(value) !== undefined;
    const prototype: unknown = Object.getPrototypeOf(value);
    const isReply = prototype === null || prototype === Object.prototype || value instanceof String;
    return isReply ? false : undefined;
  },

  refusal: (target, method) =>
    (target instanceof EventEmitter ? PROMISING : PROMISING_ELSEWHERE).test(String(method))
      ? 'reject'
      : undefined,

  writeIn: barWrites,
  afterCall: liftBar,
  afterThrow: liftBar,
};
