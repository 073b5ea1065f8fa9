import { AsyncResource } from 'node:async_hooks';

/** A pending call. It keeps the process alive until `unref`. */
export interface Timer {
  cancel(): void;
  ref(): void;
  unref(): void;
}

/** The runtime's only source of time and chance. With the adapter, it is all that a test has to replace. */
export interface Environment {
  /** Milliseconds on a clock that never goes back. */
  now(): number;
  /** Calls back once, after any finite delay, in no borrower's async context. */
  setTimer(callback: () => void, delayMs: number): Timer;
  /** A number from 0 up to, but not including, 1. */
  random(): number;
  /** Pools share reaper timers only while this is the same object. */
  timerSource(): object;
}

const rootContext = new AsyncResource('Leasehold');

/** Runs `work` outside every borrower's async context, so that what it creates keeps none of them alive. */
export function detached<T>(work: () => T): T {
  return rootContext.runInAsyncScope(work);
}

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

function setTimer(callback: () => void, delayMs: number): Timer {
  const clear = clearTimeout;
  let handle: NodeJS.Timeout;
  const arm = (leftMs: number): void => {
    const rearm = (): void => {
      const keepsAlive = handle.hasRef();
      arm(leftMs - LONGEST_TIMER_MS);
      if (!keepsAlive) handle.unref();
    };
    handle = leftMs > LONGEST_TIMER_MS ? setTimeout(rearm, LONGEST_TIMER_MS) : setTimeout(callback, leftMs);
  };
  detached(() => arm(Math.ceil(delayMs)));
  return { cancel: () => clear(handle), ref: () => void handle.ref(), unref: () => void handle.unref() };
}

const timersAtLoad = setTimeout;
const { hrtime } = process;

function sinceBootMs(): number {
  const time = hrtime();
  return time[0] * 1e3 + time[1] * 1e-6;
}
const originMs = -performance.now() + sinceBootMs();

/** `performance.now()`, read a cheaper way unless the timers have been replaced, and so perhaps the clock. */
function now(): number {
  return setTimeout === timersAtLoad ? sinceBootMs() - originMs : performance.now();
}

/** Follows the globals, so that an application's fake timers drive the pool too. */
export const systemEnvironment: Environment = {
  now,
  setTimer,
  random: () => Math.random(),
  timerSource: () => setTimeout,
};
