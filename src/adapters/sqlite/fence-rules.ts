import type { FenceRules } from '../../views/index.js';
import { writeInSql } from '../../sql/writes.js';
import { transactionCall } from './borrowed.js';
import { sessionOf, sqlOfCall } from './session.js';

export const fenceRules: FenceRules = {
  // A function given last, as to `transaction` or `function`, is never a callback.
  refusal: (_, method) => (method === 'backup' ? 'reject' : 'throw'),

  writeIn: (target, method, args) => writeInSql(sqlOfCall(target, method, args), 'sqlite'),

  transactionCall,

  beforeCall: (target, method, args) => sessionOf(target)?.onCall(target, method, args),

  afterCall: (target, method, result) => sessionOf(target)?.onResult(target, method, result),

  afterThrow: (target, error) => sessionOf(target)?.onError(target, error),
};
