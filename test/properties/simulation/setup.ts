import type { CallKind } from './socket.js';

/** The adapter, the hooks and the server that a schedule runs against. */
export const DEFAULT_SETUP = {
  fenced: true,
  ping: true,
  reset: 'wipes session' as 'wipes session' | 'keeps session' | 'cannot wipe' | 'none',
  onConnect: false,
  onCheckout: false,
  onCheckin: false,
  irreplaceable: false,
  /** `isDirty` throws for every second connection, and `established` for the third. */
  adapterThrows: false,
  /** The calls that, at first, are answered only when the schedule says. */
  slow: [] as readonly CallKind[],
  /** How long a caller waits through an outage, as on a drop-in. */
  outageLimitMs: Infinity,
  /** Seeds the jitter. */
  chance: 0,
};
export type Setup = typeof DEFAULT_SETUP;

/** The pool's options. Every one is given, so the oracle need not ask the pool for its defaults. */
export const DEFAULT_OPTIONS = {
  size: 1,
  minSize: 0,
  checkoutTimeoutMs: 500,
  maxWaiting: Infinity,
  queueTargetMs: Infinity,
  idleTimeoutMs: Infinity,
  keepaliveMs: Infinity,
  maxAgeMs: Infinity,
  maxUses: Infinity,
  jitter: 0,
  reapingFrequencyMs: Infinity,
  verifyAfterMs: 1000,
  connectTimeoutMs: 800,
  pingTimeoutMs: 100,
  automaticReconnect: true,
  retryFirstConnect: false,
  leakWarningMs: Infinity,
  reclaimForgotten: true,
};
export type Options = typeof DEFAULT_OPTIONS;

/** What stands in for a `checkoutTimeoutMs` of 0 or Infinity where a wait must have a bound. */
export const FALLBACK_MS = 10_000;

export function twiceCheckoutTimeout({ checkoutTimeoutMs }: Options) {
  return checkoutTimeoutMs === 0 || checkoutTimeoutMs === Infinity ? FALLBACK_MS : 2 * checkoutTimeoutMs;
}
