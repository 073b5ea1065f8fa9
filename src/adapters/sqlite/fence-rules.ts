import type { FenceRules } from '../../views/index.js';
import { sessionOf } from './session.js';

export const fenceRules: FenceRules = {
  // A function given last, as to `transaction` or `function`, is never a callback.
  refusal: (_, method) => (method === 'backup' ? 'reject' : 'throw'),

  beforeCall(target, method) {
    const session = method === 'close' ? sessionOf(target) : undefined;
    // libsql's `close` keeps the locks until the garbage collector has been.
    if (session?.db === target) session.rollBack();
  },

  afterCall: (target, method, result) => sessionOf(target)?.onResult(target, method, result),

  afterThrow: (target, error) => sessionOf(target)?.onError(error),
};
