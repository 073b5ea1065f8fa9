import type { Timer } from '../environment.js';
import type { Core } from './core.js';

/** At most one pending timer, whose callback runs as a step. */
export class Alarm {
  readonly #core: Core;
  #timer: Timer | undefined = undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  /** Returns the timer, for those who must not keep the process alive to `unref`. Infinity sets none. */
  set(delayMs: number, ring: () => unknown): Timer | undefined {
    this.cancel();
    if (delayMs === Infinity) return undefined;
    return (this.#timer = this.#core.environment.setTimer(() => {
      this.#timer = undefined;
      this.#core.step(ring);
    }, delayMs));
  }

  cancel(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
  }
}
