import { Stream } from 'node:stream';
import { CallersContext } from './callers-context.js';
import { refuse } from './method.js';
import { DESCRIBING_METHODS } from './reach.js';
import type { Refusal } from './rules.js';
import type { DriverCall, TransactionCall } from './transaction-calls.js';

/** A call that may not be made yet. */
export interface Delay {
  /** Calls one of the two, once. */
  wait(proceed: () => void, fail: (error: unknown) => void, facts?: CallFacts): void;
  /** What a call that must answer at once throws instead. With none, it is made now. */
  refusal(): Error | undefined;
}

/** Decides whether the running code may use a view now. */
export interface Gate {
  /** Undefined lets the call through, and an error refuses it. */
  admit(): Delay | Error | undefined;
  /** Set under a pin, and while the pool has a transaction open. That of a lease's first gate is for all. */
  readonly enclosure?: Enclosure | undefined;
  /** Its lease is a guest of a transaction of the pool's. */
  readonly isJoined?: boolean;
  /** For guests: whether this one began a transaction, and did not end it. */
  isLeftOpenBy?(borrower: object): boolean;
}

/** One lease's views, to an enclosure. */
export interface Party {
  readonly borrower: object;
  readonly gate: Gate | undefined;
  /** Set once the lease has ended. */
  readonly makeError: (() => Error) | undefined;
  readonly atEnd: (cleanup: () => void) => void;
}

/** What a gate or an enclosure may ask about a call. */
export interface CallFacts {
  writes(): boolean;
  onlyReads(): boolean;
  /** It does something to a transaction or a savepoint. */
  controls(): boolean;
  canWait(): boolean;
}

/** A transaction that is not the borrower's to end, and has a say in the calls that its gate lets through. */
export interface Enclosure {
  /** Why the party may not write, if it may not. */
  readOnlyReason(party: Party): string | undefined;
  /** `call` is left out for one that does nothing to a transaction. */
  admit(party: Party, call: TransactionCall | undefined, facts: CallFacts): Delay | Error | undefined;
  /** Whether the party's calls would be in no transaction, were there no pin. */
  standsAlone(party: Party): boolean;
  /** Gives the call to make instead, if any. */
  convert(party: Party, call: TransactionCall): DriverCall | undefined;
}

/** Decides whether the running code may write through a pool's views. */
export interface WriteRules {
  /** While this is false, nothing else is asked. */
  readonly isOn: boolean;
  /** Why it may not, if it may not. */
  reason(): string | undefined;
  refusal(write: string, reason: string): Error;
}

const SENDS_NOTHING =
  /^(escape\w*|format|getTransactionStatus|getTypeParser|listenerCount|eventNames|[gs]etMaxListeners|(un)?ref|pause|resume|promise)$/;

/** A stream or an iterator only goes on with a call that was let through, and others may be queued behind it. */
function goesOn(target: object, name: PropertyKey | undefined): boolean {
  return target instanceof Stream || name === 'next' || name === 'return' || name === Symbol.asyncIterator;
}

export function isGated(target: object, name: PropertyKey | undefined): boolean {
  return !DESCRIBING_METHODS.has(name) && !SENDS_NOTHING.test(String(name)) && !goesOn(target, name);
}

/** Answers a call that its gate did not let through, in the manner of its method. */
export function holdUp(
  verdict: Delay | Error,
  manner: Refusal,
  args: unknown[],
  call: () => unknown,
  facts?: CallFacts,
): unknown {
  if (manner === 'ignore') return call();
  if (!('wait' in verdict)) return refuse(manner, args, verdict);
  if (manner === 'throw') {
    const refusal = verdict.refusal();
    if (refusal) throw refusal;
    return call();
  }
  const context = new CallersContext('LeaseholdCall');
  const given = [...args];
  const defer = (succeed: (result: unknown) => void, fail: (error: unknown) => void): void =>
    verdict.wait(
      () => {
        try {
          succeed(context.runInAsyncScope(call));
        } catch (error) {
          fail(error);
        }
      },
      fail,
      facts,
    );
  if (manner === 'reject') return new Promise(defer);
  return defer(
    () => {},
    (error) => void context.runInAsyncScope(refuse, undefined, manner, given, error),
  );
}
