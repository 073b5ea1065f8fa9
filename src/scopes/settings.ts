import { AsyncLocalStorage } from 'node:async_hooks';
import type { Settings } from '../runtime/adapter.js';
import { processWide } from '../runtime/copies.js';
import { settingsSource } from '../runtime/lender.js';
import { callAndStart } from './thenables.js';

/** The pools that one caller of `withSettings` speaks for. */
export interface Target {
  /** The same for all its calls. */
  readonly key: object;
  covers(lender: object): boolean;
}

/** The settings that the running code has given one target. */
class Layer {
  readonly target: Target;
  readonly own: Settings;
  #merged: WeakMap<Settings, Settings> | undefined = undefined;

  constructor(target: Target, own: Settings) {
    this.target = target;
    this.own = own;
  }

  /** The same object each time, so that an adapter can tell by identity that nothing has changed. */
  over(outer: Settings | undefined): Settings {
    if (outer === undefined) return this.own;
    let merged = (this.#merged ??= new WeakMap()).get(outer);
    if (merged === undefined) this.#merged.set(outer, (merged = new Map([...outer, ...this.own])));
    return merged;
  }
}

/** Outermost first. Apart from the scope, because settings pass into new owners and into hooks. */
const storage = processWide('settings', () => new AsyncLocalStorage<readonly Layer[]>());

/** Those of the running code, for one pool. */
export function settingsOf(lender: object): Settings | undefined {
  const layers = storage.getStore();
  if (layers === undefined) return undefined;
  let settings: Settings | undefined;
  for (const layer of layers) if (layer.target.covers(lender)) settings = layer.over(settings);
  return settings;
}

/** What `added` hides is dropped, or a job that starts its own next round would gather layers without end. */
function withLayer(layers: readonly Layer[], added: Layer): Layer[] {
  const kept = layers.flatMap((layer) => {
    if (layer.target.key !== added.target.key) return layer;
    const shown = [...layer.own].filter(([name]) => !added.own.has(name));
    return shown.length === layer.own.size
      ? layer
      : shown.length > 0
        ? new Layer(layer.target, new Map(shown))
        : [];
  });
  return [...kept, added];
}

export function runWithSettings<T>(
  target: Target,
  settings: Settings,
  work: () => T | PromiseLike<T>,
): T | PromiseLike<T> {
  const start = (): T | PromiseLike<T> => callAndStart(() => work(), undefined);
  if (settings.size === 0) return start();
  settingsSource.read ??= settingsOf;
  const layer = new Layer(target, settings);
  const outer = storage.getStore();
  return storage.run(outer ? withLayer(outer, layer) : [layer], start);
}
