import { afterEach, beforeEach, onTestFinished, vi } from 'vitest';
import { createPool, fromRailsConfig } from '../../src/index.js';

/** The warnings of the test that is running. */
export const warnings = [];

export function collectWarnings() {
  beforeEach(() => {
    warnings.length = 0;
    vi.spyOn(process, 'emitWarning').mockImplementation((message) => void warnings.push(message));
    vi.spyOn(console, 'error').mockImplementation((message) => void warnings.push(message));
  });
  afterEach(() => void vi.restoreAllMocks());
}

/** A pool of one, with the whole entry given to both, as the manual has it. */
export function poolFor(makeAdapter, entry, options?) {
  const adapter = makeAdapter(entry, options);
  const pool = createPool({ ...fromRailsConfig(entry), adapter, size: 1, checkoutTimeoutMs: 20_000 });
  onTestFinished(() => pool.close({ timeoutMs: 100 }));
  return pool;
}
