import { AsyncResource } from 'node:async_hooks';
import type { PoolConfig } from '../../../src/index.js';
import { watchOf } from '../../../src/pool/for-integrations.js';
import { Pool } from '../../../src/pool/pool.js';
import { adapterOf, hooksOf } from './adapter.js';
import type { Block, Tenancy, Worker } from './borrowers.js';
import { Clock, drain } from './clock.js';
import { audit } from './oracle/audit.js';
import { LongWaits } from './oracle/long-waits.js';
import type { Errand, Exclusive, Shutdown } from './oracle/operations.js';
import { Server } from './server.js';
import { DEFAULT_OPTIONS, DEFAULT_SETUP, type Options, type Setup } from './setup.js';
import type { Driver } from './socket.js';
import type { Story } from './story.js';
import type { PromiseName, Tally, Violation } from './verdict.js';

export const EVENTS = ['connect', 'checkout', 'checkin', 'close', 'timeout', 'leak', 'error'] as const;
export type Occasion = (typeof EVENTS)[number] | 'isDirty';

const nobody = new AsyncResource('Schedule');

/**
 * One real pool, with a server on one side and borrowers on the other. Nothing here reads the pool's insides.
 *
 * Steps come in bursts. After a burst the world comes to rest, and only then must the two sides agree.
 */
export class World {
  readonly pool: Pool<Driver>;
  readonly clock: Clock;
  readonly server = new Server(this);
  readonly longWaits = new LongWaits(this);
  readonly setup: Setup;
  /** The options as the schedule has set them. */
  readonly config: Options;
  readonly story: Story | undefined;
  violation: Violation | undefined = undefined;

  readonly workers: Worker[] = [];
  readonly tenancies: Tenancy[] = [];
  readonly waiting: Tenancy[] = [];
  readonly held: Tenancy[] = [];
  readonly blocks: Block[] = [];
  readonly controllers: AbortController[] = [];
  readonly exclusives: Exclusive[] = [];
  readonly errands: Errand[] = [];
  shutdown: Shutdown | undefined = undefined;
  /** The pin that has not been released. */
  pin: Tenancy | undefined = undefined;
  keepsMinSize = false;
  /** A lease ended before its borrower saw which connection it had, so counts of uses may be short. */
  hasDoubts = false;
  readonly events = { connect: 0, checkout: 0, checkin: 0, close: 0, timeout: 0, leak: 0, error: 0 };
  readonly reactions: { on: Occasion; run: () => unknown }[] = [];
  closes = 0;
  /** Borrowers' queries that have not settled. One may be waiting for a transaction to end. */
  queries = 0;
  /** When a step was last taken, or the server last had work. */
  busyAt = 0;
  /** When a pin or an exclusive operation last held the pool. */
  blockedAt = 0;

  // Of the present burst.
  steps = 0;
  latestServed = 0;
  /** Whatever has a higher number arrived in this burst. */
  idAtRest = 0;
  /** The largest size since the last moment of rest. */
  sizeAtRest = 0;
  mayRefuseToConnect = false;
  mayFlush = false;
  hasPinned = false;
  #always: (() => void)[] = [];
  #ifAlone: (() => void)[] = [];

  #lastId = 0;
  readonly #tally: Tally | undefined;

  constructor(setup: Partial<Setup>, options: Partial<Options>, story?: Story, tally?: Tally) {
    this.setup = { ...DEFAULT_SETUP, ...setup };
    this.config = { ...DEFAULT_OPTIONS, ...options };
    if (this.setup.irreplaceable) this.config.size = 1;
    this.config.minSize = Math.min(this.config.minSize, this.config.size);
    this.story = story;
    this.#tally = tally;
    this.clock = new Clock(this.setup.chance);
    story?.follow(this.clock);
    for (const kind of this.setup.slow) this.server.manners[kind] = 'slow';
    const config: PoolConfig<Driver> = { ...this.config, ...hooksOf(this), adapter: adapterOf(this) };
    this.pool = new Pool(config, this.clock);
    watchOf(this.pool)!.limitOutages(this.setup.outageLimitMs);
    this.pool.on('stall', () => this.longWaits.stalled());
    for (const event of EVENTS) {
      this.pool.on(event, () => {
        this.events[event]++;
        return this.react(event);
      });
    }
  }

  get now() {
    return this.clock.time;
  }

  /** The step being taken is the first of its burst, so the oracle knows just how things stand. */
  get isCalm() {
    return this.steps <= 1;
  }

  nextId() {
    return ++this.#lastId;
  }

  socketOf(driver: Driver) {
    return this.server.sockets[driver.id - 1];
  }

  /** The first promise to be broken is the verdict. It does not throw, for the pool would catch that. */
  check(promise: PromiseName, holds: boolean, subject: unknown, otherwise: string) {
    if (this.#tally) this.#tally[promise]++;
    if (holds || this.violation) return holds;
    this.violation = { promise, detail: `${subject} ${otherwise}` };
    this.story?.end(`BROKEN: ${this.violation.detail}`);
    return false;
  }

  /** Runs `judge` at the next moment of rest. */
  atRest(judge: () => void) {
    this.#always.push(judge);
  }

  /** The same, but only if no other step has blurred the picture by then. */
  expect(judge: () => void) {
    this.#ifAlone.push(judge);
  }

  /** Runs the first reaction that waits for this occasion, from inside the pool's call. */
  react(occasion: Occasion) {
    if (this.reactions.length === 0) return undefined;
    const place = this.reactions.findIndex((each) => each.on === occasion);
    if (place < 0) return undefined;
    this.steps += 2;
    return nobody.runInAsyncScope(this.reactions.splice(place, 1)[0].run);
  }

  /** Ends the burst: lets promises and due timers run, and then has the oracle look at everything. */
  async rest() {
    const { clock, server } = this;
    if (this.steps > 0) await drain();
    server.expire();
    for (let timer = clock.takeDue(); timer && !this.violation; timer = clock.takeDue()) {
      timer.callback();
      await drain();
    }
    if (this.steps > 0 || server.calls > 0) this.busyAt = this.now;
    audit(this, () => {
      for (const judge of this.#always) judge();
      if (this.isCalm) for (const judge of this.#ifAlone) judge();
    });
    this.longWaits.audit();
    server.rest();
    this.#always.length = this.#ifAlone.length = this.steps = this.latestServed = 0;
    this.mayRefuseToConnect = !this.config.automaticReconnect;
    this.hasPinned = this.pin !== undefined;
    this.mayFlush = false;
    this.idAtRest = this.#lastId;
    this.sizeAtRest = this.config.size;
  }

  /** Lets time pass, but no further once `isOver`. */
  async advance(ms: number, isOver?: () => boolean) {
    const { clock } = this;
    const end = clock.time + ms;
    if (this.steps > 0) await this.rest();
    while (clock.time < end && !this.violation && !isOver?.()) {
      const wasBusy = this.server.live.some((socket) => socket.call !== undefined);
      clock.time = Math.min(end, clock.nextAt);
      if (wasBusy) this.busyAt = clock.time;
      await this.rest();
    }
  }
}
