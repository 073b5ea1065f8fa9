import { readActivity, type Unmasked } from '../../diagnosis/activity.js';
import type { ResolvedConfig } from '../config.js';
import type { Events } from '../events.js';
import type { Steps } from '../steps.js';

export interface Asker {
  readonly config: ResolvedConfig<unknown>;
  readonly steps: Steps;
  readonly events: Events;
}

/** Asks the adapter what a connection is doing. `heldSince` is the start of its lease, if it has one. */
export function activityOf(
  { config, steps, events }: Asker,
  connection: unknown,
  heldSince?: number,
): Unmasked {
  return events.attempt(() => {
    const told = config.adapter.activity?.(connection);
    if (!told) return {};
    // The adapter's clock need not be the pool's, so the two are read together.
    const [now, poolNow] = [performance.now(), steps.environment.now()];
    return readActivity(told, heldSince === undefined ? undefined : poolNow - heldSince, now);
  }, {});
}
