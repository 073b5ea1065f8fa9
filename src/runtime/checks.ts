import { types } from 'node:util';
import { ConfigError } from './errors.js';

/** Returns the value in its proper type, or throws a `ConfigError` that names `key`. */
export type Check<T> = (value: unknown, key: string) => T;

/** Shows a value only if it cannot be a URL or a set of credentials. */
function describe(value: unknown): string {
  if (typeof value === 'string')
    return /^[\d\s.,+_-]*[a-z]{0,3}$/i.test(value) ? JSON.stringify(value) : 'a string';
  if (typeof value === 'function') return 'a function';
  if (typeof value !== 'object' || value === null) return String(value);
  if (value instanceof Promise) return 'a promise (await it first)';
  return Array.isArray(value) ? 'an array' : 'an object';
}

export function invalid(key: string, expected: string, value: unknown): ConfigError {
  return new ConfigError(`${key} must be ${expected}, but got ${describe(value)}.`);
}

const DECIMAL = /^\s*[+-]?(\d+\.?\d*(e[+-]?\d+)?|\.\d+|Infinity)\s*$/i;

function numeric(expected: string, isValid: (value: number) => boolean): Check<number> {
  return (value, key) => {
    const number = typeof value === 'string' && DECIMAL.test(value) ? Number(value) : value;
    if (typeof number !== 'number' || !isValid(number)) throw invalid(key, expected, value);
    return number;
  };
}

const isCount = (value: number): boolean => value >= 0 && (Number.isInteger(value) || value === Infinity);

export const count = numeric('a whole number from 0, or Infinity', isCount);
export const finiteCount = numeric('a whole number from 0', (value) => isCount(value) && value < Infinity);
export const countUpTo = (most: number): Check<number> =>
  numeric(`a whole number from 0 to ${most}`, (value) => isCount(value) && value <= most);
export const positiveCount = numeric(
  'a whole number from 1, or Infinity',
  (value) => isCount(value) && value > 0,
);
export const duration = numeric('a number of milliseconds from 0, or Infinity', (value) => value >= 0);
export const positiveDuration = numeric(
  'a number of milliseconds above 0, or Infinity',
  (value) => value > 0,
);
export const share = numeric('a number from 0 to 1', (value) => value >= 0 && value <= 1);

/** For features that 0 turns off. The runtime sees only Infinity. */
export function offAtZero(check: Check<number>): Check<number> {
  return (value, key) => check(value, key) || Infinity;
}

export const flag: Check<boolean> = (value, key) => {
  if (value === true || value === 'true') return true;
  if (value === false || value === 'false') return false;
  throw invalid(key, 'true or false', value);
};

export const label: Check<string> = (value, key) => {
  if (typeof value !== 'string' || value === '') throw invalid(key, 'a string that is not empty', value);
  return value;
};

export function callable<T>(value: T, key: string): T {
  if (typeof value !== 'function') throw invalid(key, 'a function', value);
  return value;
}

/** For a function whose answer is used at once: a promise would always count as yes. */
export function predicate<T>(value: T, key: string): T {
  if (!types.isAsyncFunction(callable(value, key))) return value;
  throw new ConfigError(
    `${key} must give true or false at once, but is an async function: remove the async.`,
  );
}

export const abortSignal: Check<AbortSignal> = (value, key) => {
  const signal = value as Partial<AbortSignal> | null;
  if (typeof signal?.addEventListener !== 'function' || typeof signal.aborted !== 'boolean') {
    throw invalid(key, "an AbortSignal, such as an AbortController's .signal", value);
  }
  return signal as AbortSignal;
};

/** The known key that `key` is most likely a slip for. */
export function nearest(key: string, known: readonly string[]): string | undefined {
  const letters = (word: string): string =>
    [...new Set(word.toLowerCase().replace(/[^a-z]|(ms|millis|seconds)$/g, ''))].sort().join('');
  return known.find((candidate) => letters(candidate) === letters(key));
}

export type Checks = Readonly<Record<string, Check<unknown>>>;
export type Checked<Known extends Checks> = { [Key in keyof Known]?: ReturnType<Known[Key]> };

/**
 * Checks each key of an options object, and leaves out those that are `undefined`.
 * `advice` says what to do about keys that belong to other libraries.
 */
export function checkOptions<Known extends Checks>(
  where: string,
  options: unknown,
  checks: Known,
  advice: Readonly<Record<string, string>> | ((key: string) => string | undefined) = {},
): Checked<Known> {
  const checked: Record<string, unknown> = {};
  if (options === undefined) options = checked;
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalid(`The options of ${where}`, 'an object', options);
  }
  for (const key in options) {
    const value = (options as Record<string, unknown>)[key];
    if (!Object.hasOwn(checks, key)) {
      const known = Object.keys(checks);
      const slipFor = nearest(key, known);
      const fallback = slipFor ? `use ${slipFor}` : `the options are ${known.join(', ')}`;
      const advised = typeof advice === 'function' ? advice(key) : new Map(Object.entries(advice)).get(key);
      const fix = advised ?? fallback;
      throw new ConfigError(`${where} has no option ${JSON.stringify(key)}: ${fix}.`);
    }
    if (value !== undefined) checked[key] = checks[key]!(value, key);
  }
  return checked as Checked<Known>;
}
