import type { Command, Core } from './driver.js';

/**
 * Older versions of mysql2 put the statements of `prepare()` in the cache of `execute()`, and leave them there
 * when they are closed. This keeps them out, as newer versions do.
 */
export function keepOutOfCache(prepare: Command, core: Core): void {
  const execute = prepare.execute.bind(prepare);
  prepare.execute = (...args) => {
    const cache = core._statements;
    core._statements = new Map();
    try {
      return execute(...args);
    } finally {
      core._statements = cache;
    }
  };
}
