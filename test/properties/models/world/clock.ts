export const CHECKOUT_TIMEOUT_MS = 1e9;
const REAPING_FREQUENCY_MS = 20_000;

/** Gives each kind of timer a delay of its own, by which the clock knows it. */
export const TIMING = {
  checkoutTimeoutMs: CHECKOUT_TIMEOUT_MS,
  connectTimeoutMs: 1,
  pingTimeoutMs: 1,
  reapingFrequencyMs: REAPING_FREQUENCY_MS,
};

export const allSettled = () => new Promise((resolve) => setImmediate(resolve));

function kindOf(delayMs) {
  if (delayMs === 1) return 'bound';
  if (delayMs === 2 * CHECKOUT_TIMEOUT_MS) return 'deadline';
  if (delayMs === REAPING_FREQUENCY_MS) return 'reaper';
  // Only the backoff has a random share.
  if (!Number.isInteger(delayMs)) return 'backoff';
  return delayMs === 1000 ? 'waiters' : 'other';
}

/** An environment whose timers ring only when told to, in any order: that covers every choice of timeouts. */
export class Clock {
  time = 0;
  timers = new Set();

  now() {
    return this.time;
  }
  random() {
    return 0.123;
  }
  timerSource() {
    return this;
  }

  setTimer(callback, delayMs) {
    const timer = {
      kind: kindOf(delayMs),
      callback,
      isClaimed: false,
      cancel: () => void this.timers.delete(timer),
      ref() {},
      unref() {},
    };
    this.timers.add(timer);
    return timer;
  }

  find(kind) {
    for (const timer of this.timers) if (timer.kind === kind && !timer.isClaimed) return timer;
  }

  /** The bound that the pool has just set on a call to the adapter. */
  claimBound() {
    const timer = this.find('bound');
    if (timer) timer.isClaimed = true;
    return timer;
  }

  ring(timer) {
    if (!this.timers.delete(timer)) throw new Error('That timer is not set.');
    timer.callback();
  }

  /** The pool times a bound in slices. */
  runOut(bound) {
    for (let slice = bound; slice; slice = this.find('bound')) this.ring(slice);
  }
}
