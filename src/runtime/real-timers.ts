// An application's tests may fake the timers. Those that measure time follow the fakes, through the environment.
// These only let I/O have its turn, which a fake clock would hold up for good.

/** Jest, Vitest and Sinon share one fake clock, which keeps what it replaced. */
function unfaked<T extends object>(current: T, name: string): T {
  return (current as { clock?: Record<string, T | undefined> }).clock?.[`_${name}`] ?? current;
}

export const areTimersFake = (): boolean => 'clock' in setTimeout;

export const realSetTimeout = unfaked(setTimeout, 'setTimeout');
export const realClearTimeout = unfaked(clearTimeout, 'clearTimeout');
/** `setImmediate`. */
export const afterPoll = unfaked(setImmediate, 'setImmediate');

export function nextTick(callback: (...args: unknown[]) => unknown, ...args: unknown[]): void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it does not use `this`
  unfaked(process.nextTick, 'nextTick')(callback, ...args);
}

/** Makes a callback's throw an uncaught exception, as it is under the driver, without unwinding the pool's own work. */
export function throwUncaught(thrown: unknown): void {
  nextTick(() => {
    throw thrown;
  });
}

/** Resolves once the event loop has polled for I/O. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => afterPoll(resolve));
}

export function sleep(delayMs: number): Promise<void> {
  return new Promise((resolve) => realSetTimeout(resolve, delayMs));
}
