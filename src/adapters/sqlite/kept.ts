import { isObject } from '../../views/index.js';
import { followEarlier, isStatement } from './calls.js';
import { asAdapter } from './driver.js';
import { sessions, type Session } from './session.js';

/** As in `db.queries.users.byName.get('insert')`. */
const DEEPEST = 4;

/** Getters are left alone, since they run somebody's code. */
function membersOf(holder: object): unknown[] {
  if (holder instanceof Map || holder instanceof Set) return [...(holder.values() as Iterable<unknown>)];
  if (ArrayBuffer.isView(holder)) return [];
  return Object.values(Object.getOwnPropertyDescriptors(holder)).map(({ value }): unknown => value);
}

/**
 * Finds the statements and functions that are kept on a database. They, and the objects that hold them, become known
 * as its session's, and so get views.
 */
export function findKept(session: Session): void {
  const { db } = session;
  const ofStatements: unknown = Object.getPrototypeOf(asAdapter(() => db.prepare('SELECT 1')));
  const seen = new Set<object>([db]);
  const usesDatabase = (value: unknown, depth: number): boolean => {
    if (!isObject(value) || seen.has(value))
      return isObject(value) && (sessions.has(value) || isStatement(value));
    seen.add(value);
    if (Object.getPrototypeOf(value) === ofStatements && 'all' in value) followEarlier(value, session);
    if (isStatement(value)) return true;
    const uses = typeof value === 'function' || (depth < DEEPEST && anyUses(value, depth + 1));
    if (uses && !sessions.has(value)) sessions.set(value, session);
    return uses;
  };
  const anyUses = (holder: object, depth: number): boolean =>
    membersOf(holder).filter((member) => usesDatabase(member, depth)).length > 0;
  // What the function that opened it kept on one of libsql's is inherited by its guard.
  for (
    let holder: object | null = db;
    holder && !Object.hasOwn(holder, 'constructor');
    holder = Reflect.getPrototypeOf(holder)
  )
    anyUses(holder, 0);
}
