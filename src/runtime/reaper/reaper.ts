import type { Slot } from '../slots/slot.js';
import type { Environment, Timer } from '../environment.js';
import { reapedBy, reapRoutinely, type Reapable } from './reap.js';
import { flush, keepAlive, maintain, preconnect, prepopulate, retireOld } from './chores.js';

const inPass = new WeakSet<Reapable>();

async function runPass(pool: Reapable): Promise<void> {
  if (inPass.has(pool)) return;
  inPass.add(pool);
  const reap = (): Slot[] => reapedBy(pool, reapRoutinely);
  for (const work of [reap, flush, prepopulate, retireOld, keepAlive, preconnect]) await maintain(pool, work);
  inPass.delete(pool);
}

/** One timer for all the pools of one frequency. It keeps neither them nor the process alive. */
class Schedule {
  readonly #pools = new Set<WeakRef<Reapable>>();
  readonly #environment: Environment;
  readonly #frequencyMs: number;
  readonly #onEmpty: () => void;
  #timer: Timer;

  constructor(environment: Environment, frequencyMs: number, onEmpty: () => void) {
    this.#environment = environment;
    this.#frequencyMs = frequencyMs;
    this.#onEmpty = onEmpty;
    this.#timer = this.#nextTimer();
  }

  add(pool: WeakRef<Reapable>): void {
    this.#pools.add(pool);
  }

  delete(pool: WeakRef<Reapable>): void {
    if (!this.#pools.delete(pool) || this.#pools.size > 0) return;
    this.#timer.cancel();
    this.#onEmpty();
  }

  #nextTimer(): Timer {
    const timer = this.#environment.setTimer(() => this.#ring(), this.#frequencyMs);
    timer.unref();
    return timer;
  }

  #ring(): void {
    this.#timer = this.#nextTimer();
    for (const weak of [...this.#pools]) {
      const pool = weak.deref();
      if (pool) void runPass(pool);
      else this.delete(weak);
    }
  }
}

/** By source of timers, so that a timer left on a test's fake clock holds up no later pool. */
const schedules = new WeakMap<object, Map<number, Schedule>>();
const entries = new WeakMap<Reapable, { schedule: Schedule; pool: WeakRef<Reapable> }>();

function scheduleFor(environment: Environment, frequencyMs: number): Schedule {
  const source = environment.timerSource();
  const byFrequency = schedules.get(source) ?? new Map<number, Schedule>();
  const schedule =
    byFrequency.get(frequencyMs) ??
    new Schedule(environment, frequencyMs, () => byFrequency.delete(frequencyMs));
  schedules.set(source, byFrequency.set(frequencyMs, schedule));
  return schedule;
}

export function startReaping(pool: Reapable): void {
  const { reapingFrequencyMs } = pool.config;
  if (reapingFrequencyMs === Infinity) return;
  const entry = {
    schedule: scheduleFor(pool.steps.environment, reapingFrequencyMs),
    pool: new WeakRef(pool),
  };
  entry.schedule.add(entry.pool);
  entries.set(pool, entry);
}

export function stopReaping(pool: Reapable): void {
  const entry = entries.get(pool);
  entry?.schedule.delete(entry.pool);
}
