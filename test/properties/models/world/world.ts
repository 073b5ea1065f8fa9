import { AsyncLocalStorage } from 'node:async_hooks';
import { watchOf } from '../../../../src/pool/for-integrations.js';
import { Pool } from '../../../../src/pool/pool.js';
import { Borrower } from './borrower.js';
import { allSettled, CHECKOUT_TIMEOUT_MS, Clock, TIMING } from './clock.js';
import { Neighbour } from './neighbour.js';
import { Server } from './server.js';

/** Longer than the period at which waiters have the pool reaped, so that no move depends on the time. */
const MOVE_MS = 2000;
const DEFAULTS = { ...TIMING, size: 2, verifyAfterMs: Infinity, idleTimeoutMs: 0, keepaliveMs: 1 };

const EXCLUSIVE = ['disconnect', 'clearReloadableConnections'];

/** Tells onCheckout whose it is. */
const borrowerName = new AsyncLocalStorage();

/** Borrows as the hooks and retries of a transaction do. */
const underWay = (pool) => ({ checkout: () => Pool.coreOf(pool).checkout(undefined, { isUnderWay: true }) });

/** All that can happen, by its first word. Each goes through the public API, the adapter or the clock. */
const MOVES = {
  checkout: (world, name) => world.borrow(name),
  checkoutAtOnce: (world, name) => world.borrow(name, 0),
  checkoutUnderWay: (world, name) => world.borrow(name, undefined, underWay(world.pool)),
  giveUp: (world, name) => world.named(name).patience.abort('gave up'),
  release: (world, name) => world.named(name).release(),
  releaseDirty(world, name) {
    world.socketOf(world.named(name)).isDirty = true;
    world.named(name).release();
  },
  discard: (world, name) => world.named(name).discard(),
  remove: (world, name) => world.named(name).remove(),
  abort: (world, name) => world.named(name).abort(),
  end: (world, name) => world.named(name).end(),
  die: (world, name) => (world.named(name).isDead = true),

  answer: ({ server }, kind, id) => server.answer(kind, id),
  fail: ({ server }, kind, id) => server.fail(kind, id),
  failForGood: ({ server }, kind, id) => server.fail(kind, id, true),
  timeOut: ({ server }, kind, id) => server.timeOut(kind, id),
  soil: ({ server }, id) => (server.sockets[id - 1].isDirty = true),
  break: ({ server }, id) => server.break(id),

  ring: ({ clock }, kind) => clock.ring(clock.find(kind)),
  wait: ({ clock }, ms) => (clock.time += Number(ms)),
  timeOutOldest({ clock, waiters }) {
    clock.time = Math.max(clock.time, waiters[0].since + CHECKOUT_TIMEOUT_MS);
    clock.ring(clock.find('waiters'));
  },

  call: (world, method, argument) => world.call(method, argument),
  force: (world, method) => world.call(method, { force: true }),
  neighbourAsks: ({ neighbour }) => neighbour.ask(),
  neighbourReleases: ({ neighbour }) => neighbour.checkout.value.release(),
  closeWithin: (world, timeoutMs) => world.call('close', { timeoutMs }),
  removeIdle: ({ pool, server }) => pool.remove(server.shelf[0].connection),
  limitOutages: ({ pool }) => watchOf(pool).limitOutages(MOVE_MS),
  beginWork: ({ pool }) => Pool.coreOf(pool).beginWork(),
  forbidConnects: ({ pool }) => (pool.automaticReconnect = false),
  unpin: ({ operations }) => operations.find(({ method }) => method === 'pin').value.release(),

  /** Drops the lease, and has it collected. The reaper must first let go of it too. */
  async forget(world, name) {
    Object.assign(world.named(name), { state: 'forgotten', lease: undefined, view: undefined });
    MOVES.ring(world, 'reaper');
    await allSettled();
    globalThis.gc();
  },
};

/** A real pool, with its borrowers, server and clock. Nothing happens in it but by a move. */
export class World {
  clock = new Clock();
  /** In order of arrival. */
  borrowers = [];
  /** The calls of the pool's other methods. */
  operations = [];
  events = { checkout: [], checkin: [], close: [], leak: [], stall: [], error: [] };
  story = [];
  #styles;
  #hooks;

  constructor({ config, adapter, hooks = [], styles = {}, cap } = {}) {
    this.#styles = styles;
    this.#hooks = hooks;
    const server = (this.server = new Server(this.clock, adapter));
    const options = { ...DEFAULTS, ...config, adapter: server.adapter };
    for (const hook of hooks) options[hook] = (connection) => this.#runHook(hook, connection);
    this.pool = new Pool(options, this.clock);
    for (const name in this.events) this.pool.on(name, (payload) => this.events[name].push(payload));
    if (cap) this.neighbour = new Neighbour(this.pool, cap);
  }

  get waiters() {
    return this.borrowers.filter(({ state }) => state === 'waiting');
  }
  get holders() {
    return this.borrowers.filter(({ state }) => state === 'holding');
  }
  get exclusive() {
    return this.operations.find(({ method, state }) => EXCLUSIVE.includes(method) && state === 'pending');
  }
  get closing() {
    return this.operations.find(({ method }) => method === 'close');
  }

  /** The latest borrower of that name. */
  named(name) {
    return this.borrowers.findLast((borrower) => borrower.name === name);
  }
  styleOf(name) {
    return this.#styles[name] ?? 'lease';
  }
  socketOf(borrower) {
    return this.server.sockets[borrower.socketId - 1];
  }

  borrow(name, timeoutMs, pool = this.pool) {
    const borrower = new Borrower(pool, name, this.styleOf(name), this.clock.time);
    this.borrowers.push(borrower);
    if (this.#hooks.includes('onCheckout')) borrowerName.run(name, () => borrower.start(timeoutMs));
    else borrower.start(timeoutMs);
  }

  call(method, argument) {
    const operation = { method, isForced: argument?.force === true, state: 'pending' };
    this.operations.push(operation);
    this.pool[method](argument).then(
      (value) => Object.assign(operation, { state: 'resolved', value }),
      (error) => Object.assign(operation, { state: 'rejected', error }),
    );
  }

  /** Makes one move, such as `answer connect 2`, and lets the pool react in full. */
  async move(move) {
    const [verb, ...words] = move.split(' ');
    this.story.push(move);
    this.clock.time += MOVE_MS;
    const moving = MOVES[verb](this, ...words);
    if (verb === 'forget') await moving;
    await allSettled();
    for (const holder of this.holders) {
      if (holder.reaches !== undefined) continue;
      holder.state = 'robbed';
      this.socketOf(holder).isStolen = true;
    }
  }

  /** Makes the moves of a list, or of a text with commas between them. */
  async play(moves) {
    for (const move of typeof moves === 'string' ? moves.split(', ') : moves) if (move) await this.move(move);
    return this;
  }

  #runHook(hook, connection) {
    if (hook === 'onCheckout') this.named(borrowerName.getStore()).hadHook = true;
    return this.server.call(hook, connection);
  }
}
