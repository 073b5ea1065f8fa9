import * as is from '../../runtime/checks.js';
import { checkAdapterOptions, type AdapterOptions, type AdapterSettings } from '../shared/config/options.js';

/** The second argument of `pgAdapter`. */
export interface PgAdapterOptions extends AdapterOptions {
  /**
   * Has each connection prepare the statements that repeat, and keep the `max` that it used last: 200 unless given.
   * Results and errors stay the same.
   */
  preparedStatements?: boolean | 'true' | 'false' | { max?: number | string | undefined } | undefined;
}

const DEFAULT_MAX = 200;

/** How many statements a connection may keep prepared. */
export function mostPrepared(value: unknown, key: string): number {
  if (value === undefined || value === false || value === 'false') return 0;
  if (value === true || value === 'true') return DEFAULT_MAX;
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw is.invalid(key, 'true, false or { max: 200 }', value);
  const { max = DEFAULT_MAX } = is.checkOptions(key, value, { max: (given: unknown) => given });
  const most = is.positiveCount(max, `${key}.max`);
  if (most === Infinity) throw is.invalid(`${key}.max`, 'a whole number from 1', max);
  return most;
}

export function checkPgAdapterOptions(options: unknown): { settings: AdapterSettings; maxPrepared: number } {
  const settings = checkAdapterOptions('pgAdapter', options, ['preparedStatements']);
  const { preparedStatements } = (options ?? {}) as PgAdapterOptions;
  return { settings, maxPrepared: mostPrepared(preparedStatements, 'pgAdapter: preparedStatements') };
}
