import type { FenceRules } from '../views/rules.js';
import type { Adapter, Link, Transactions } from './adapter.js';
import type { Events } from './events.js';

// An adapter may have members of its own, so only one that looks like a slip for a missing member is worth a word.
const words = <Key extends string>(...keys: Key[]): string[] => keys;
const MEMBERS = words<keyof Adapter<unknown>>(
  'connect',
  'disconnect',
  'ping',
  'isDirty',
  'reset',
  'isStillNeeded',
  'activity',
  'requiresReloading',
  'isPermanent',
  'fenced',
  'fenceRules',
  'transactions',
  'takesSettings',
  'established',
  'unref',
  'ref',
  'detach',
  'isIrreplaceable',
);
const PARTS = {
  fenceRules: words<keyof FenceRules>(
    'reachesSocket',
    'refusal',
    'writeIn',
    'onlyReads',
    'openStream',
    'transactionCall',
    'loneCall',
    'beforeCall',
    'afterCall',
    'afterThrow',
    'onlyCallsBack',
    'describeEnd',
  ),
  transactions: words<keyof Transactions<unknown>>(
    'begin',
    'commit',
    'rollback',
    'savepoint',
    'makeReadOnly',
    'releaseSavepoint',
    'rollbackToSavepoint',
    'isOpen',
    'committedEarly',
    'isConflict',
  ),
};
const TYPES: Readonly<Record<string, string>> = {
  fenced: 'boolean',
  takesSettings: 'boolean',
  fenceRules: 'object',
  transactions: 'object',
};

/** The same but for case, and for one letter that is added, left out, changed or swapped with the next. */
function isSlipFor(member: string, key: string): boolean {
  const [right, typed] = [member.toLowerCase(), key.toLowerCase().replace(/(?<=.)[_-]/g, '')];
  if (typed === right || `is${typed}` === right) return true;
  if (right.length < 4 || typed.startsWith('_')) return false;
  let at = 0;
  while (right[at] === typed[at]) at++;
  const restsAgree = (skipRight: number, skipTyped: number): boolean =>
    right.slice(at + skipRight) === typed.slice(at + skipTyped);
  const isSwap = right[at] === typed[at + 1] && right[at + 1] === typed[at] && restsAgree(2, 2);
  return isSwap || restsAgree(0, 1) || restsAgree(1, 0) || restsAgree(1, 1);
}

/** With those of its class. No getter is run. */
function unknownMembersOf(object: unknown, known: readonly string[]): [key: string, value: unknown][] {
  if (!object || object === Object.prototype) return [];
  return Object.getOwnPropertyNames(object)
    .filter((key) => !known.includes(key))
    .map((key): [string, unknown] => [key, Object.getOwnPropertyDescriptor(object, key)?.value])
    .concat(unknownMembersOf(Object.getPrototypeOf(object), known));
}

function warnOfSlipsIn(events: Events, path: string, object: unknown, known: readonly string[]): void {
  if (typeof object !== 'object' || object === null) return;
  for (const [key, value] of unknownMembersOf(object, known)) {
    const meant = known.find(
      (member) =>
        !(member in object) && typeof value === (TYPES[member] ?? 'function') && isSlipFor(member, key),
    );
    if (meant === undefined) continue;
    const message = `${path}.${key} is ignored, because the pool knows no such member. Did you mean ${meant}?`;
    events.warn('LEASEHOLD_ADAPTER_MEMBER', message, undefined);
  }
}

const checked = new WeakSet<object>();

/** Once for each adapter. */
export function warnOfMisspeltMembers(adapter: Adapter<unknown>, events: Events): void {
  if (checked.has(adapter)) return;
  checked.add(adapter);
  warnOfSlipsIn(events, 'adapter', adapter, MEMBERS);
  warnOfSlipsIn(events, 'adapter.fenceRules', adapter.fenceRules, PARTS.fenceRules);
  warnOfSlipsIn(events, 'adapter.transactions', adapter.transactions, PARTS.transactions);
}

const warned = new WeakSet<Events>();

/** Only the adapter can end a query. Gives the function that warns, once, if it has not even read the limit. */
export function followQueryTimeout(link: Link, events: Events): (() => void) | undefined {
  const { queryTimeoutMs } = link;
  if (queryTimeoutMs === undefined || warned.has(events)) return undefined;
  let wasRead = false;
  Object.defineProperty(link, 'queryTimeoutMs', { get: () => ((wasRead = true), queryTimeoutMs) });
  return () => {
    if (wasRead || warned.has(events)) return;
    warned.add(events);
    events.warn(
      'LEASEHOLD_QUERY_TIMEOUT_IGNORED',
      'queryTimeoutMs has no effect, because the adapter does not enforce it.',
      "Have the adapter's connect read link.queryTimeoutMs and end a query that outlasts it, or leave the option out.",
    );
  };
}
