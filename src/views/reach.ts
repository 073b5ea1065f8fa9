import { types } from 'node:util';
import type { FenceRules } from './rules.js';

/** Methods that only describe an object. They do not earn it a view, and they work after the lease. */
export const DESCRIBING_METHODS: ReadonlySet<PropertyKey | undefined> = new Set([
  ...Object.getOwnPropertyNames(Object.prototype).filter((name) => !name.startsWith('__')),
  'toJSON',
  Symbol.toPrimitive,
  Symbol.for('nodejs.util.inspect.custom'),
]);

/** An array is a short tuple or a list of like things, so its first few members speak for the rest. */
const MEMBERS_SAMPLED = 4;

const prototypesWithMethods = new WeakMap<object, boolean>();

export function isObject(value: unknown): value is object {
  return typeof value === 'object' ? value !== null : typeof value === 'function';
}

function hasMethods(prototype: object | null): boolean {
  if (prototype === null || Object.getPrototypeOf(prototype) === null) return false;
  let found = prototypesWithMethods.get(prototype);
  if (found === undefined) {
    found =
      Reflect.ownKeys(prototype).some(
        (key) =>
          !DESCRIBING_METHODS.has(key) &&
          typeof Reflect.getOwnPropertyDescriptor(prototype, key)?.value === 'function',
      ) || hasMethods(Reflect.getPrototypeOf(prototype));
    prototypesWithMethods.set(prototype, found);
  }
  return found;
}

function isBuiltInData(value: object): boolean {
  return (
    ArrayBuffer.isView(value) ||
    value instanceof Date ||
    value instanceof Error ||
    value instanceof Map ||
    value instanceof Set ||
    value instanceof RegExp ||
    value instanceof URL ||
    types.isAnyArrayBuffer(value)
  );
}

function looksLive(value: object, rules: FenceRules | undefined, depth: number): boolean {
  const prototype = Reflect.getPrototypeOf(value);
  if (prototype !== Object.prototype && prototype !== null) {
    if (isBuiltInData(value)) return false;
    if (hasMethods(prototype)) return true;
  }
  for (const key in value) {
    const member = (value as Record<string, unknown>)[key];
    if (typeof member === 'function') {
      if (!DESCRIBING_METHODS.has(key)) return true;
    } else if (depth === 0 && reachesSocket(member, rules, 1)) return true;
  }
  // A proxy can make methods up as they are asked for.
  return Symbol.asyncIterator in value || Symbol.iterator in value || types.isProxy(value);
}

/** Whether a value is, or directly holds, something through which a borrower could use the connection. */
export function reachesSocket(value: unknown, rules: FenceRules | undefined, depth = 0): boolean {
  if (typeof value !== 'object' || value === null) return typeof value === 'function';
  if (!Array.isArray(value)) return rules?.reachesSocket?.(value) ?? looksLive(value, rules, depth);
  const sampled = depth === 0 ? Math.min(value.length, MEMBERS_SAMPLED) : 0;
  for (let index = 0; index < sampled; index++) if (reachesSocket(value[index], rules, 1)) return true;
  return false;
}
