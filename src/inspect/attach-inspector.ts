import { anInspector, feedInspector, watchFirstArgument } from '../pool/for-integrations.js';
import type { Inspector } from '../runtime/config.js';
import type { PoolOrDropIn } from './drop-ins.js';

/**
 * Shows a running pool to an XState inspector, as the `inspect` option does from the start. The inspector first
 * gets the pool and each connection in its present state.
 *
 * @returns The function that detaches it. Calling that again is harmless.
 *
 * @example
 * ```ts
 * import { createWebSocketInspector } from '@statelyai/inspect';
 * import type { Pool } from 'leasehold';
 * import { attachInspector } from 'leasehold/inspect';
 * declare const pool: Pool<unknown>;
 * declare const url: string;
 *
 * const inspector = createWebSocketInspector({ url, serializationDepthLimit: 20 });
 * const detach = attachInspector(pool, inspector.inspect);
 * setTimeout(detach, 60_000);
 * ```
 */
export function attachInspector<C>(pool: PoolOrDropIn<C>, inspector: Inspector): () => void {
  const watch = watchFirstArgument('attachInspector', pool, 'a drop-in, or a pool from createPool');
  anInspector(inspector, 'The second argument of attachInspector');
  return feedInspector(watch, inspector);
}
