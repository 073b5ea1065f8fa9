import type pg from 'pg';
import { warnOfFailure, warnOfRejections } from '../drop-in/index.js';

const ADVICE = {
  acquire:
    'The client is lent all the same, with whatever settings it had. To set it up for its borrower, use ' +
    'pool.withSettings(), or new Pool({ leasehold: { onCheckout } }): if those fail, the query does not run.',
};

export const warnOfListeners = (pool: pg.Pool): void => warnOfRejections(pool, ADVICE);

export function log(pool: pg.Pool, ...messages: unknown[]): void {
  try {
    if (pool.options.log) pool.options.log(...messages);
  } catch (error) {
    warnOfFailure('The log function', error);
  }
}
