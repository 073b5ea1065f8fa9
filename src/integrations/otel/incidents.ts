import { ValueType, type Counter, type Meter } from '@opentelemetry/api';
import type { PoolWatch, RefusalReason } from '../../pool/for-integrations.js';
import { OWN_PREFIX, POOL_NAME, REASON } from './conventions.js';

const STALL_MS = 10_000;

/** Counts what the conventions have no metric for. Returns the function that stops it. */
export function recordIncidents(meter: Meter, name: string, watch: PoolWatch): () => void {
  const counter = (metric: string, unit: string, description: string): Counter =>
    meter.createCounter(OWN_PREFIX + metric, { description, unit, valueType: ValueType.INT });
  const refusals = counter(
    'refusals',
    '{request}',
    'Checkouts that the pool refused, other than by a timeout.',
  );
  const leaks = counter('leaks', '{lease}', 'Leases that were not given back in time, or at all.');
  const stalls = counter('stalls', '{stall}', 'Reports that callers wait and no connection comes back.');
  const pool = { [POOL_NAME]: name };
  const because = (reason: string): Record<string, string> => ({ ...pool, [REASON]: reason });

  // A series that begins at 1 shows no increase, so those that this pool's options provide for begin at 0.
  const { config, counts } = watch;
  const limits: [RefusalReason, number][] = [
    ['queue-full', config.maxWaiting],
    ['overload', config.queueTargetMs],
    ['connect-failed', counts.outageLimitMs],
  ];
  for (const [reason, limit] of limits) if (limit < Infinity) refusals.add(0, because(reason));
  if (config.leakWarningMs < Infinity) leaks.add(0, because('held-too-long'));
  if (config.checkoutTimeoutMs > STALL_MS) stalls.add(0, pool);

  return watch.listen({
    refused: ({ reason }) =>
      reason === 'timeout' || reason === 'abandoned' || refusals.add(1, because(reason)),
    leaked: ({ reason }) => leaks.add(1, because(reason)),
    stalled: () => stalls.add(1, pool),
  });
}
