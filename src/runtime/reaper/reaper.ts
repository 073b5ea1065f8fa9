import type { Slot } from '../slots/slot.js';
import { processWide } from '../copies.js';
import type { Environment, Timer, Timers } from '../environment.js';
import { areTimersFake } from '../real-timers.js';
import { Repeats } from '../repeats.js';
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

/** Has a pool reaped by its own copy of the package. False once the pool has been garbage-collected. */
type Visit = () => boolean;

function visitOf(pool: WeakRef<Reapable>): Visit {
  return () => {
    const alive = pool.deref();
    if (alive) void runPass(alive);
    return alive !== undefined;
  };
}

/** Which timers: Node's own, what an application has put in their place, or all that the environment has. */
type Kind = 'real' | 'replaced' | 'only';

/** One timer for all the pools of one frequency. It keeps neither them nor the process alive. */
class Schedule {
  readonly source: object;
  readonly #visits = new Set<Visit>();
  readonly #timers: Timers;
  readonly #kind: Kind;
  readonly #frequencyMs: number;
  #timer: Timer | undefined = undefined;
  readonly #repeats = new Repeats();

  constructor(timers: Timers, kind: Kind, frequencyMs: number) {
    this.source = timers.timerSource();
    this.#timers = timers;
    this.#kind = kind;
    this.#frequencyMs = frequencyMs;
    this.#arm();
  }

  add(visit: Visit): void {
    this.#visits.add(visit);
  }

  delete(visit: Visit): void {
    if (!this.#visits.delete(visit) || this.#visits.size > 0) return;
    this.#timer?.cancel();
    schedules.get(this.source)?.delete(this.#frequencyMs);
  }

  noteCheckout(): void {
    const hasSlowed = this.#repeats.restart() || this.#timer === undefined;
    if (!hasSlowed) return;
    this.#timer?.cancel();
    this.#arm();
  }

  #arm(): void {
    const delayMs = this.#repeats.delayMs(this.#frequencyMs);
    const goesOn = delayMs < Infinity && this.#timers.timerSource() === this.source;
    this.#timer = goesOn ? this.#timers.setTimer(() => this.#ring(), delayMs) : undefined;
    this.#timer?.unref();
  }

  #ring(): void {
    if (this.#kind === 'replaced') this.#repeats.rangOn(this.source);
    this.#arm();
    // A test that has stopped the clock expects nothing to happen.
    if (this.#kind === 'real' && areTimersFake()) return;
    for (const visit of [...this.#visits]) if (!visit()) this.delete(visit);
  }
}

/** By source of timers, so that a timer left on a test's fake clock holds up no later pool. */
const schedules = processWide('schedules', () => new WeakMap<object, Map<number, Schedule>>());

/** One pool's place with the reaper: always on the real timers, and on an application's fake ones as well. */
export class Reaping {
  readonly #environment: Environment;
  readonly #frequencyMs: number;
  readonly #visit: Visit;
  #lasting: Schedule | undefined = undefined;
  #replaced: Schedule | undefined = undefined;

  constructor(pool: Reapable) {
    const { environment } = pool.steps;
    this.#environment = environment;
    this.#frequencyMs = pool.config.reapingFrequencyMs;
    this.#visit = visitOf(new WeakRef(pool));
    if (this.#frequencyMs === Infinity) return;
    this.#lasting = environment.real ? this.#join(environment.real, 'real') : this.#join(environment, 'only');
    this.noteCheckout();
  }

  noteCheckout(): void {
    const source = this.#environment.timerSource();
    if (this.#lasting === undefined || source === this.#lasting.source) return;
    if (source !== this.#replaced?.source) {
      this.#replaced?.delete(this.#visit);
      this.#replaced = this.#join(this.#environment, 'replaced');
    }
    this.#replaced.noteCheckout();
  }

  stop(): void {
    this.#lasting?.delete(this.#visit);
    this.#replaced?.delete(this.#visit);
    this.#lasting = undefined;
  }

  #join(timers: Timers, kind: Kind): Schedule {
    const byFrequency = schedules.get(timers.timerSource()) ?? new Map<number, Schedule>();
    const schedule = byFrequency.get(this.#frequencyMs) ?? new Schedule(timers, kind, this.#frequencyMs);
    schedules.set(schedule.source, byFrequency.set(this.#frequencyMs, schedule));
    schedule.add(this.#visit);
    return schedule;
  }
}
