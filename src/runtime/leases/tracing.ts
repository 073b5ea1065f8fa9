import type { Environment } from '../environment.js';
import { once } from '../once.js';

/** How long after a timeout checkouts record their stacks. */
const AFTER_TIMEOUT_MS = 60_000;
/** Node's 10 frames do not reach through a query builder to the application. */
const FRAMES = 40;

export interface Origin {
  readonly stack: string | undefined;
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

/** An application's `prepareStackTrace` may give anything. */
const framesOf = ({ stack }: { stack?: unknown }): string[] =>
  typeof stack === 'string' ? stack.split('\n').slice(1) : [];

const HOME = /[^\s(]*[\\/](?=leasehold-core\.c?js|runtime[\\/]leases[\\/]tracing\.)/;

/**
 * The folder that this code was loaded from, as a stack shows it. An application's bundle is not ours alone.
 * It is not looked for at the start, as the first stack has Node parse the application's source map.
 */
const whereLoaded = once(() => ({ home: HOME.exec(framesOf(new Error())[0] ?? '')?.[0] }));

export const isBundled = (): boolean => whereLoaded().home === undefined;

type Entry = (...args: never[]) => unknown;

/** The functions by which an application borrows, in groups. A later group may call an earlier one. */
const entries: Entry[][] = [];

/** In a bundle no path tells the pool's frames from the application's, so a stack is cut at these methods. */
export function markEntries(prototype: object, names: readonly string[]): void {
  entries.push(names.map((name) => Reflect.get(prototype, name) as Entry));
}

/** Holds the stack below the latest call of `entry`, which is empty if there is none. */
function capture(entry: Entry): { stack?: unknown } {
  const holder = {};
  Error.captureStackTrace(holder, entry);
  return holder;
}

/** Formatting a stack costs more than taking it, so that is left until it is read. */
class CapturedOrigin implements Origin {
  readonly #whole: { stack?: unknown };
  readonly #belowEntries: { stack?: unknown }[][];

  constructor(checkout: Entry) {
    this.#whole = capture(checkout);
    this.#belowEntries = isBundled() ? entries.map((group) => group.map(capture)) : [];
  }

  get stack(): string | undefined {
    const frames = framesOf(this.#whole);
    if (frames.length === 0) return undefined;
    return frames.slice(Math.max(0, this.#firstForeign(frames))).join('\n');
  }

  #firstForeign(frames: readonly string[]): number {
    const { home } = whereLoaded();
    if (home !== undefined) return frames.findIndex((frame) => !frame.includes(home));
    const placesIn = (group: { stack?: unknown }[]): number[] =>
      group.map((below) => frames.indexOf(framesOf(below)[0] ?? '')).filter((place) => place >= 0);
    // Within a group the nearest counts, as the application may call one entry from a function that another runs.
    const nearest = this.#belowEntries
      .map(placesIn)
      .map((places) => (places.length > 0 ? Math.min(...places) : 0));
    return Math.max(0, ...nearest);
  }
}

/** The application's part of the stack of the call of `checkout`. */
export function originOf(checkout: Entry): Origin {
  const { stackTraceLimit } = Error;
  // Unlike an assignment, this does not throw under --frozen-intrinsics.
  Reflect.set(Error, 'stackTraceLimit', Math.max(FRAMES, stackTraceLimit));
  const origin = new CapturedOrigin(checkout);
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  return origin;
}
