import { AsyncResource } from 'node:async_hooks';
import { areTimersFake, realClearTimeout, realSetTimeout } from './real-timers.js';

/** A pending call. It keeps the process alive until `unref`. */
export interface Timer {
  cancel(): void;
  ref(): void;
  unref(): void;
}

export interface Timers {
  /** Calls back once, after any finite delay, in no borrower's async context. */
  setTimer(callback: () => void, delayMs: number): Timer;
  /** Another object once the timers have been replaced, and those that were set may never ring. */
  timerSource(): object;
}

/** The runtime's only source of time and chance. With the adapter, it is all that a test has to replace. */
export interface Environment extends Timers {
  /** Milliseconds on a clock that never goes back. */
  now(): number;
  /** By how much, in all, the wall clock has jumped ahead of that one, as it does while a process is frozen. */
  frozenMs?(now: number): number;
  /** A number from 0 up to, but not including, 1. */
  random(): number;
  /** The timers that outlast an application's fake ones, where there can be such. */
  readonly real?: Timers;
}

const rootContext = new AsyncResource('Leasehold');
// It holds nothing open, but Jest would report it as a handle unless it were destroyed. It works all the same.
rootContext.emitDestroy();

/** Runs `work` outside every borrower's async context, so that what it creates keeps none of them alive. */
export function detached<T>(work: () => T): T {
  return rootContext.runInAsyncScope(work);
}

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

function timerOn(
  set: typeof setTimeout,
  clear: typeof clearTimeout,
  callback: () => void,
  delayMs: number,
): Timer {
  let handle: NodeJS.Timeout;
  const arm = (leftMs: number): void => {
    const rearm = (): void => {
      const keepsAlive = handle.hasRef();
      arm(leftMs - LONGEST_TIMER_MS);
      if (!keepsAlive) handle.unref();
    };
    handle = leftMs > LONGEST_TIMER_MS ? set(rearm, LONGEST_TIMER_MS) : set(callback, leftMs);
  };
  detached(() => arm(Math.ceil(delayMs)));
  return { cancel: () => clear(handle), ref: () => void handle.ref(), unref: () => void handle.unref() };
}

const { hrtime } = process;

function sinceBootMs(): number {
  const time = hrtime();
  return time[0] * 1e3 + time[1] * 1e-6;
}
/** Within a millisecond of the origin of `performance`, which takes milliseconds to load. */
const originMs = sinceBootMs() - process.uptime() * 1e3;

/** While these are the timers, `hrtime` is the clock of `performance.now()`, and cheaper to read. */
const timersAtLoad = areTimersFake() ? undefined : setTimeout;
let timersAtLastReading = setTimeout;
let lastReplacedReadingMs = 0;
/** Fake timers start their clock at 0, and may leave it hours ahead. This keeps ours from going back. */
let offsetMs = 0;

/** Runs as `performance.now()` does, fake or not. */
export function readClock(): number {
  return setTimeout === timersAtLoad ? sinceBootMs() - originMs : (lastReplacedReadingMs = performance.now());
}

let performanceLeadMs: number | undefined;

/** What `performance.now()` gave at the time of a reading. */
export function asPerformanceNow(reading: number): number {
  if (setTimeout !== timersAtLoad) return reading;
  return reading + (performanceLeadMs ??= performance.now() - readClock());
}

function changeClocks(): void {
  const lastMs = timersAtLastReading === timersAtLoad ? sinceBootMs() - originMs : lastReplacedReadingMs;
  offsetMs += Math.max(0, Math.ceil(lastMs - readClock()));
  timersAtLastReading = setTimeout;
}

function now(): number {
  if (setTimeout !== timersAtLastReading) changeClocks();
  return readClock() + offsetMs;
}

/** Less than this is the two clocks' rounding, or a small correction. */
const LEAST_FREEZE_MS = 100;
/** The wall clock is dear to read, and no process is frozen and put back to work in this time. */
const WALL_CLOCK_PERIOD_MS = 0.05;

const dateNowAtLoad = Date.now;
const wall = { timers: setTimeout, readAt: now(), leadMs: Date.now() - now(), frozenMs: 0 };

function frozenMs(time: number): number {
  const areClocksReal = setTimeout === timersAtLoad && Date.now === dateNowAtLoad;
  return areClocksReal && time - wall.readAt < WALL_CLOCK_PERIOD_MS ? wall.frozenMs : readWallClock(time);
}

function readWallClock(time: number): number {
  const leadMs = Date.now() - time;
  const jumpMs = leadMs - wall.leadMs;
  // A clock that is set back counts for nothing, and nor does the change to or from a test's fake clock.
  if (jumpMs >= LEAST_FREEZE_MS && wall.timers === setTimeout) wall.frozenMs += jumpMs;
  wall.timers = setTimeout;
  wall.readAt = time;
  wall.leadMs = leadMs;
  return wall.frozenMs;
}

/** Follows the globals, so that an application's fake timers drive the pool too. */
export const systemEnvironment: Environment = {
  now,
  frozenMs,
  setTimer: (callback, delayMs) => timerOn(setTimeout, clearTimeout, callback, delayMs),
  random: () => Math.random(),
  timerSource: () => setTimeout,
  real: {
    setTimer: (callback, delayMs) => timerOn(realSetTimeout, realClearTimeout, callback, delayMs),
    timerSource: () => realSetTimeout,
  },
};
