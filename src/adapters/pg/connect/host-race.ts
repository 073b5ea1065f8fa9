import { OperationTimeoutError } from '../../../runtime/errors.js';
import { startDeadline } from '../../shared/query-timeout.js';

/** One try at one host. */
export interface Attempt<C> {
  connect(signal: AbortSignal): Promise<C>;
  /** Hears of a failure. Gives an attempt to make after all the others, if there is one, or throws to end the race. */
  failed(error: unknown): Attempt<C> | undefined;
}

export interface RaceRules<C> {
  readonly signal: AbortSignal;
  /** How long an attempt runs alone, before the next is begun beside it. */
  readonly headStartMs: number;
  /** How long an attempt may take. */
  readonly limitMs: number;
  /** For a connection that came second. */
  discard(connection: C): void;
}

/**
 * Makes attempts in order until one succeeds, and gives `undefined` if none does. A slow one is not given up for the
 * next, which runs beside it. While it hangs those that failed are made again, as a standby may have been promoted.
 */
export function race<C>(attempts: readonly Attempt<C>[], rules: RaceRules<C>): Promise<C | undefined> {
  const { signal, headStartMs, limitMs } = rules;
  const waiting = [...attempts];
  const failed = new Set<Attempt<C>>();
  const running = new Map<Attempt<C>, AbortController>();
  let stopHeadStart: (() => void) | undefined;
  let isOver = false;

  return new Promise((resolve, reject) => {
    function end(): void {
      isOver = true;
      stopHeadStart?.();
      signal.removeEventListener('abort', onAbort);
      for (const controller of running.values()) controller.abort(signal.reason);
    }

    function onAbort(): void {
      end();
      reject(signal.reason);
    }

    function startNext(): void {
      stopHeadStart?.();
      const attempt = waiting.shift();
      if (attempt) {
        make(attempt).catch((error: unknown) => {
          end();
          reject(error);
        });
      } else if (running.size === 0) {
        end();
        return resolve(undefined);
      }
      stopHeadStart = startDeadline(headStartMs, () => {
        const isFirstTryOpen = [...running.keys()].some((each) => !failed.has(each));
        if (waiting.length === 0 && isFirstTryOpen)
          waiting.push(...[...failed].filter((each) => !running.has(each)));
        startNext();
      });
    }

    async function make(attempt: Attempt<C>): Promise<void> {
      const controller = new AbortController();
      running.set(attempt, controller);
      const giveUp = (): void =>
        controller.abort(new OperationTimeoutError(`No answer came within ${limitMs} ms.`));
      const stopLimit = startDeadline(limitMs, giveUp);
      const [outcome] = await Promise.allSettled([attempt.connect(controller.signal)]);
      stopLimit();
      running.delete(attempt);
      if (outcome.status === 'fulfilled') {
        if (isOver) return rules.discard(outcome.value);
        end();
        return resolve(outcome.value);
      }
      if (isOver) return;
      const next = attempt.failed(outcome.reason);
      if (next) waiting.push(next);
      if (!controller.signal.aborted) failed.add(attempt);
      startNext();
    }

    signal.throwIfAborted();
    signal.addEventListener('abort', onAbort);
    startNext();
  });
}
