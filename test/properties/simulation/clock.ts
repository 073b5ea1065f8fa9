import type { Environment, Timer } from '../../../src/runtime/environment.js';

interface PendingTimer {
  readonly at: number;
  readonly callback: () => void;
  keepsProcessAlive: boolean;
}

/** Virtual time in whole milliseconds, and seeded chance. A timer rings only when it is taken. */
export class Clock implements Environment {
  time = 0;
  /** For how long, in all, the process has been frozen. `time` stood still then. */
  frozen = 0;
  /** Soonest first. */
  readonly timers: PendingTimer[] = [];
  #chance: number;

  constructor(seed: number) {
    this.#chance = seed;
  }

  now() {
    return this.time;
  }

  frozenMs() {
    return this.frozen;
  }

  random() {
    this.#chance = (Math.imul(this.#chance, 1664525) + 1013904223) >>> 0;
    return this.#chance / 2 ** 32;
  }

  timerSource() {
    return this;
  }

  setTimer(callback: () => void, delayMs: number): Timer {
    const { timers } = this;
    const timer = { at: this.time + Math.ceil(delayMs), callback, keepsProcessAlive: true };
    let place = timers.length;
    for (; place > 0 && timers[place - 1].at > timer.at; place--) timers[place] = timers[place - 1];
    timers[place] = timer;
    return {
      cancel: () => drop(timers, timer),
      ref: () => void (timer.keepsProcessAlive = true),
      unref: () => void (timer.keepsProcessAlive = false),
    };
  }

  get nextAt() {
    return this.timers.length > 0 ? this.timers[0].at : Infinity;
  }

  takeDue() {
    return this.nextAt <= this.time ? this.timers.shift() : undefined;
  }
}

export function drop<T>(list: T[], item: T) {
  const place = list.indexOf(item);
  if (place >= 0) list.splice(place, 1);
}

/** Called from a promise's continuation, resolves once every other continuation has run. */
export const drain = () => new Promise<void>((resolve) => process.nextTick(resolve));
