import type { Slot } from '../connection/slot.js';
import type { Environment, Timer } from '../environment.js';
import type { Core } from '../pool/core.js';
import { reapedBy, reapRoutinely } from './reap.js';
import { flush, keepAlive, maintain, preconnect, prepopulate, retireOld } from './steps.js';

const inPass = new WeakSet<Core>();

async function runPass(core: Core): Promise<void> {
  if (inPass.has(core)) return;
  inPass.add(core);
  const reap = (): Slot[] => reapedBy(core, reapRoutinely);
  for (const work of [reap, flush, prepopulate, retireOld, keepAlive, preconnect]) await maintain(core, work);
  inPass.delete(core);
}

/** One timer for all the pools of one frequency. It keeps neither them nor the process alive. */
class Schedule {
  readonly #pools = new Set<WeakRef<Core>>();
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

  add(pool: WeakRef<Core>): void {
    this.#pools.add(pool);
  }

  delete(pool: WeakRef<Core>): void {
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
    for (const pool of [...this.#pools]) {
      const core = pool.deref();
      if (core) void runPass(core);
      else this.delete(pool);
    }
  }
}

/** By source of timers, so that a timer left on a test's fake clock holds up no later pool. */
const schedules = new WeakMap<object, Map<number, Schedule>>();
const entries = new WeakMap<Core, { schedule: Schedule; pool: WeakRef<Core> }>();

function scheduleFor(environment: Environment, frequencyMs: number): Schedule {
  const source = environment.timerSource();
  const byFrequency = schedules.get(source) ?? new Map<number, Schedule>();
  const schedule =
    byFrequency.get(frequencyMs) ??
    new Schedule(environment, frequencyMs, () => byFrequency.delete(frequencyMs));
  schedules.set(source, byFrequency.set(frequencyMs, schedule));
  return schedule;
}

export function startReaping(core: Core): void {
  const { reapingFrequencyMs } = core.config;
  if (reapingFrequencyMs === Infinity) return;
  const entry = { schedule: scheduleFor(core.environment, reapingFrequencyMs), pool: new WeakRef(core) };
  entry.schedule.add(entry.pool);
  entries.set(core, entry);
}

export function stopReaping(core: Core): void {
  const entry = entries.get(core);
  entry?.schedule.delete(entry.pool);
}
