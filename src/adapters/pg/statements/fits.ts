// A prepared statement keeps the types that its parameters had when it was prepared. If a column has since gone from
// `timestamp` to `timestamptz`, or from `int` to `text`, the server would read a value as the old type, and silently
// drop its zone or its zeros. So a value that the old type would not keep whole is sent unprepared.

const wholeNumber = (limit: number) => (value: string) =>
  /^(0|-?[1-9]\d*)$/.test(value) && Math.abs(Number(value)) < limit;

/** By the OID of a type. */
const KEEPS_WHOLE = new Map<number, (value: string) => boolean>([
  [21, wholeNumber(2 ** 15)],
  [23, wholeNumber(2 ** 31)],
  [20, wholeNumber(2 ** 63)],
  // numeric
  [1700, (value) => /^-?(0|[1-9]\d*)(\.\d+)?$/.test(value)],
  // real, and double precision
  [700, (value) => Math.fround(Number(value)) === Number(value)],
  [701, (value) => String(Number(value)) === value],
  // date, time and timestamp
  [1082, (value) => /^\d{4}-\d\d-\d\d$/.test(value)],
  [1083, (value) => /^[\d:.]+$/.test(value)],
  [1114, (value) => /^\d{4}-\d\d-\d\d([T ][\d:.]+)?$/.test(value)],
]);

export function fitTheirTypes(values: readonly unknown[], types: readonly number[]): boolean {
  if (values.length !== types.length) return false;
  for (let index = 0; index < values.length; index++) {
    const value = values[index];
    if (value === null) continue;
    const keepsWhole = KEEPS_WHOLE.get(types[index]!);
    if (keepsWhole && !(typeof value === 'string' && keepsWhole(value))) return false;
  }
  return true;
}
