/**
 * A pool's `db.client.connection.*` metrics, for OpenTelemetry. It needs `@opentelemetry/api`.
 *
 * @module leasehold/otel
 */
export { instrumentPool } from './instrument-pool.js';
export type { InstrumentOptions } from './instrument-pool.js';
