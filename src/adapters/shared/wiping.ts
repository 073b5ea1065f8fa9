import type { ResetOptions } from '../../runtime/adapter.js';
import type { AdapterSettings } from './config/options.js';

/** What borrowers have done to a session since `onConnect`. */
export interface Traces {
  /** Anything at all. */
  readonly used: boolean;
  /** Something that may outlive the lease, and that only a wipe undoes. */
  readonly changed: boolean;
}

export function needsWipe(settings: AdapterSettings, traces: Traces, options?: ResetOptions): boolean {
  if (options?.wipe) return true;
  return settings.resetSession && ((!settings.onlyIfChanged && traces.used) || traces.changed);
}
