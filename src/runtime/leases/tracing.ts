import type { Environment } from '../environment.js';

/** How long after a timeout checkouts record their stacks. */
const AFTER_TIMEOUT_MS = 60_000;
/** Node's 10 frames do not reach through a query builder to the application. */
const FRAMES = 40;

export interface Origin {
  stack?: string | undefined;
}

/** Whether checkouts record where they were made, which costs many times more than the checkout itself. */
export class Tracing {
  private readonly environment: Environment;
  private until: number | undefined;

  constructor(environment: Environment, isAlwaysOn: boolean) {
    this.environment = environment;
    this.until = isAlwaysOn ? Infinity : undefined;
  }

  get isOn(): boolean {
    if (this.until === undefined) return false;
    if (this.environment.now() >= this.until) this.until = undefined;
    return this.until !== undefined;
  }

  afterTimeout(now: number): void {
    this.until = Math.max(this.until ?? 0, now + AFTER_TIMEOUT_MS);
  }
}

/** The stack of the call of `entry`. */
export function originOf(entry: (...args: never[]) => unknown): Origin {
  const origin = {};
  const { stackTraceLimit } = Error;
  // Unlike an assignment, this does not throw under --frozen-intrinsics.
  Reflect.set(Error, 'stackTraceLimit', Math.max(FRAMES, stackTraceLimit));
  Error.captureStackTrace(origin, entry);
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  return origin;
}
