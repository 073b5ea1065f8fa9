import type pg from 'pg';
import { warnOfFailure } from '../drop-in/index.js';

export { announce } from '../drop-in/index.js';

export function log(pool: pg.Pool, ...messages: unknown[]): void {
  try {
    if (pool.options.log) pool.options.log(...messages);
  } catch (error) {
    warnOfFailure('The log function', error);
  }
}
