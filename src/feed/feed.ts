import type { AnyEventObject, AnyStateMachine, InspectionEvent, StateValue } from 'xstate';
import { connectionMachine, leaseMachine, poolMachine, transactionMachine } from '../machines/index.js';
import type { Inspector } from '../runtime/config.js';
import { detached } from '../runtime/environment.js';
import type { Move, ObservedSlot, PoolWatch } from '../runtime/watch.js';
import { copyConnectionFacts, copyLeaseFacts, copyPoolFacts, copyTransactionFacts } from './facts.js';
import { InspectedActor } from './inspected-actor.js';

/** Once only: an inspector that fails on one event mostly fails on all of them. */
function warnOnce(label: string): (error: unknown) => void {
  let hasWarned = false;
  return (error) => {
    if (hasWarned) return;
    hasWarned = true;
    process.emitWarning(`${label}: its inspector failed. Further failures will not be reported.`, {
      type: 'LeaseholdWarning',
      code: 'LEASEHOLD_INSPECTOR',
      detail: error instanceof Error ? error.stack : undefined,
    });
  };
}

/** A lease that none of these reaches is held by one caller, and says no more than its connection's `leased`. */
const SHARING = new Set(['SHARE', 'STICK', 'PIN']);

/**
 * Shows `inspector` the pool as an actor, starting from the present states, with a child for each slot, each shared
 * lease and each transaction. Facts are copied mid-step, and the inspector is called after it. Returns the
 * function that ends the feed.
 */
export function feedInspector(watch: PoolWatch, inspector: Inspector): () => void {
  const observer: { next?: ((event: InspectionEvent) => unknown) | undefined } =
    typeof inspector === 'function' ? { next: inspector } : inspector;
  const warn = warnOnce(watch.label);
  let isAttached = true;

  const publish = (event: InspectionEvent): void => {
    try {
      const result = isAttached && observer.next?.(event);
      if (result instanceof Promise) result.catch(warn);
    } catch (error) {
      warn(error);
    }
  };
  const later = (tell: () => void): void =>
    watch.afterStep(() => {
      try {
        detached(tell);
      } catch (error) {
        // The inspector holds the snapshots, and may have tampered with one.
        warn(error);
      }
    });

  const pool = new InspectedActor(poolMachine, watch.name, watch.state.value, undefined, publish);
  const children = new WeakMap<object, InspectedActor>();
  const counts = { lease: 0, transaction: 0 };
  const adopt = (source: object, machine: AnyStateMachine, number: number, value: StateValue): void => {
    const child = new InspectedActor(machine, `${machine.id}-${number}`, value, pool, publish);
    children.set(source, child);
    later(() => child.announce());
  };
  const tell = (source: object, event: AnyEventObject, move: Move | undefined): void => {
    const child = children.get(source);
    if (child) later(() => child.tell(event, move));
  };
  const slotAdded = (slot: ObservedSlot): void => adopt(slot, connectionMachine, slot.id, slot.state);

  const detach = watch.observe(
    {
      slotAdded,
      poolEvent(type, move) {
        // Every step ends with a review that finds nothing to do.
        if (type === 'REVIEW' && move === undefined) return;
        const event = { type, ...copyPoolFacts(watch.counts) };
        later(() => pool.tell(event, move));
      },
      connectionEvent: (slot, type, move) => tell(slot, { type, ...copyConnectionFacts(slot) }, move),
      leaseEvent(lease, type, move) {
        if (SHARING.has(type)) adopt(lease, leaseMachine, ++counts.lease, lease.state.value);
        tell(lease, { type, ...copyLeaseFacts(lease) }, move);
      },
      transactionEvent(transaction, type, move) {
        const { value } = transaction.state;
        if (type === 'BEGIN') adopt(transaction, transactionMachine, ++counts.transaction, value);
        tell(transaction, { type, ...copyTransactionFacts(transaction) }, move);
      },
    },
    () => {
      later(() => pool.announce());
      for (const slot of watch.slots) slotAdded(slot);
    },
  );
  return () => {
    isAttached = false;
    detach();
  };
}
