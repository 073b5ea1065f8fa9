import { toObserver, type InspectionEvent } from 'xstate';
import { connectionMachine, poolMachine } from '../../machines/index.js';
import type { Inspector } from '../config.js';
import type { Slot } from '../connection/slot.js';
import { detached } from '../environment.js';
import type { Core } from '../pool/core.js';
import { copyConnectionFacts, copyPoolFacts } from './facts.js';
import { InspectedActor } from './inspected-actor.js';
import { poolName } from './pool-name.js';

/** Once only: an inspector that fails on one event mostly fails on all of them. */
function warnOnce(core: Core): (error: unknown) => void {
  let hasWarned = false;
  return (error) => {
    if (hasWarned) return;
    hasWarned = true;
    process.emitWarning(`${core.label}: its inspector failed. Further failures will not be reported.`, {
      type: 'LeaseholdWarning',
      code: 'LEASEHOLD_INSPECTOR',
      detail: error instanceof Error ? error.stack : undefined,
    });
  };
}

/**
 * Shows `inspector` the pool as an actor with one child for each slot, starting from the present states.
 * Facts are copied mid-step, and the inspector is called after it. Returns the function that ends the feed.
 */
export function feedInspector(core: Core, inspector: Inspector): () => void {
  const observer: { next?: ((event: InspectionEvent) => unknown) | undefined } = toObserver(inspector);
  const warn = warnOnce(core);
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
    core.afterStep(() => {
      try {
        detached(tell);
      } catch (error) {
        // The inspector holds the snapshots, and may have tampered with one.
        warn(error);
      }
    });

  const pool = new InspectedActor(
    poolMachine,
    poolName(core.config),
    core.actor.state.value,
    undefined,
    publish,
  );
  const children = new WeakMap<Slot, InspectedActor>();
  const slotAdded = (slot: Slot): void => {
    const child = new InspectedActor(connectionMachine, `connection-${slot.id}`, slot.state, pool, publish);
    children.set(slot, child);
    later(() => child.announce());
  };

  // A step, so that the inspector cannot change the pool before all of it has been noted.
  const detach = core.step(() => {
    later(() => pool.announce());
    core.slots.forEach(slotAdded);
    return core.observers.attach({
      slotAdded,
      poolEvent(type, transition) {
        // Every step ends with a review that finds nothing to do.
        if (type === 'REVIEW' && transition === undefined) return;
        const event = { type, ...copyPoolFacts(core.census) };
        later(() => pool.tell(event, transition));
      },
      connectionEvent(slot, type, transition) {
        const event = { type, ...copyConnectionFacts(slot) };
        later(() => children.get(slot)?.tell(event, transition));
      },
    });
  });
  return () => {
    isAttached = false;
    detach();
  };
}
