import * as is from '../runtime/checks.js';
import { assertRendered } from './sources.js';

/** Gives an option's value, or `undefined` for the pool's default. */
export type Reader = is.Check<number | undefined>;

/** What Ruby's YAML reads as a scalar, and a JavaScript parser or a URL leaves as text. */
export function scalar(value: unknown, key: string): unknown {
  if (typeof value === 'bigint') return Number(value);
  if (typeof value !== 'string') return value;
  assertRendered(value, key);
  const text = value.trim().toLowerCase();
  if (/^(~|null|nil)$/.test(text)) return null;
  if (/^(true|yes|on)$/.test(text)) return true;
  if (/^(false|no|off)$/.test(text)) return false;
  if (/^(\.inf|infinity)$/.test(text)) return Infinity;
  const digits = text.replace(/(?<=\d)_(?=\d)/g, '');
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/.test(digits) ? Number(digits) : value;
}

/** `special` gives the meaning of null, true and false; `convert` gives NaN for a number out of range. */
function reader(
  expected: string,
  special: Partial<Record<'null' | 'true' | 'false', number | undefined>>,
  convert: (value: number) => number,
): Reader {
  return (given, key) => {
    const value = scalar(given, key);
    const word = value === null || typeof value === 'boolean' ? (`${value}` as const) : undefined;
    if (word && word in special) return special[word];
    const converted = typeof value === 'number' && !Number.isNaN(value) ? convert(value) : NaN;
    if (Number.isNaN(converted)) throw is.invalid(key, expected, given);
    return converted;
  };
}

/** Rounded, because 1.1 × 1000 is not 1100. */
const toMs = (seconds: number): number => Number((seconds * 1000).toPrecision(15));
const toMsOrOff = (seconds: number): number => (seconds > 0 ? toMs(seconds) : 0);

function toSize(count: number): number {
  if (count === Infinity || (count < 0 && Number.isInteger(count))) return Infinity;
  return count > 0 && Number.isInteger(count) ? count : NaN;
}

const A_SIZE = 'a whole number from 1, or -1 for no limit';
const A_PERIOD = 'a number of seconds, or 0 for off';

/** Null is what an unset variable renders as, and has long meant the default. */
export const pool = reader(A_SIZE, { null: undefined }, toSize);
export const maxConnections = reader(A_SIZE, { null: Infinity }, toSize);
export const minConnections = reader('a whole number from 0', { null: undefined }, (count) =>
  count >= 0 && Number.isInteger(count) ? count : NaN,
);
export const timeout = reader('a number of seconds from 0', { null: undefined }, (seconds) =>
  seconds >= 0 ? toMs(seconds) : NaN,
);
export const period = reader(A_PERIOD, { null: 0, false: 0 }, toMsOrOff);
export const keepalive = reader(A_PERIOD, { null: undefined, true: undefined, false: 0 }, toMsOrOff);
export const jitter = reader('a number from 0 to 1', { null: undefined }, (share) =>
  share >= 0 && share <= 1 ? share : NaN,
);

export function flag(given: unknown, key: string): boolean | undefined {
  const value = scalar(given, key) ?? undefined;
  if (value === undefined || typeof value === 'boolean') return value;
  throw is.invalid(key, 'true or false', given);
}
