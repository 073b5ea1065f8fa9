import { ValueType, type Histogram, type Meter } from '@opentelemetry/api';
import type { PoolWatch } from '../../pool/for-integrations.js';
import { POOL_NAME, PREFIX } from './conventions.js';

/** The SDK's own boundaries suit milliseconds: in seconds, nearly everything would share one bucket. */
const BOUNDARIES_S = [0.0001, 0.0005, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

/** Records a pool's durations and timeouts as they happen. Returns the function that stops it. */
export function recordTimings(meter: Meter, name: string, watch: PoolWatch): () => void {
  const histogram = (metric: string, description: string): Histogram =>
    meter.createHistogram(PREFIX + metric, {
      description,
      unit: 's',
      advice: { explicitBucketBoundaries: BOUNDARIES_S },
    });
  const createTime = histogram('create_time', 'How long a connection took to open and set up.');
  const waitTime = histogram('wait_time', 'How long a checkout waited for its connection.');
  const useTime = histogram('use_time', 'How long a lease lasted.');
  const timeouts = meter.createCounter(`${PREFIX}timeouts`, {
    description: 'Waits for a connection that timed out.',
    unit: '{timeout}',
    valueType: ValueType.INT,
  });
  const pool = { [POOL_NAME]: name };
  // A series that begins at 1 shows no increase, so an alert would miss the first timeout.
  timeouts.add(0, pool);

  return watch.listen({
    connect: ({ durationMs }) => createTime.record(durationMs / 1000, pool),
    checkout: ({ waitedMs }) => waitTime.record(waitedMs / 1000, pool),
    checkin: ({ heldMs }) => useTime.record(heldMs / 1000, pool),
    timeout: () => timeouts.add(1, pool),
  });
}
