import { AsyncResource } from 'node:async_hooks';
import { createOwner, TransactionOutcomeUnknownError } from '../../../../src/index.js';
import { createSupervisedOwner, sharingOf } from '../../../../src/pool/for-integrations.js';
import { Pool } from '../../../../src/pool/pool.js';
import { deferred, watch } from '../../../support/fake-server.js';
import { allSettled, CHECKOUT_TIMEOUT_MS, Clock, TIMING } from './clock.js';
import { Database } from './database.js';

const DEFAULTS = { ...TIMING, size: 2, verifyAfterMs: Infinity };

/** All that can happen, by its first word. `name` is what the call is known by, and `within` a block's name. */
const MOVES = {
  checkout: (world, name) => world.borrow(name, (bounds) => world.pool.checkout(bounds)),
  stick: (world, name) => world.borrow(name, () => world.pool.connection()),
  pin: (world, name) => world.borrow(name, () => world.pool.pin()),
  block: (world, name, within) => world.startBlock('withConnection', name, within),
  transaction: (world, name, within) =>
    world.startBlock('transaction', name, within, { retries: world.retries }),
  /** A checkout that is none of the owner's business. */
  stranger: (world, name) => (world.calls[name] = watch(world.pool.checkout())),

  serveAlong: ({ pool }) => sharingOf(pool).answer(1, { servedBy: 'first' }),
  giveUp: ({ calls }, name) => calls[name].patience.abort('gave up'),
  return: ({ calls }, name) => calls[name].ending.resolve(name),
  throw: ({ calls }, name) => calls[name].ending.reject(new Error('The function threw.')),
  release: ({ calls }, name) => void calls[name].value.release(),
  discard: ({ calls }, name) => void calls[name].value.discard(),
  remove: ({ pool, session }) => pool.remove(session.connection),
  unstick: ({ pool, owner }) => pool.releaseConnection(owner),

  /** Writes `row` on the connection that `name` was given, from within it if it is a block. */
  write: (world, row, name) => world.write(row, name, () => world.connectionOf(name).write(row)),
  /** Writes `row` in a block of its own. */
  proxy: (world, row, within) => world.write(row, within, () => world.pool.proxy().write(row)),

  addHooks({ pool, calls, hooks }, within) {
    for (const kind of ['afterCommit', 'afterRollback']) {
      calls[within].context.runInAsyncScope(() => pool[kind](() => hooks.push(kind)));
    }
  },

  end: ({ owner }) => owner.end(),
  abort: ({ life }) => life.abort('aborted'),
  abandon: ({ owner }) => owner.abandon('abandoned', { asLeak: false }),

  answer: ({ session }) => session.answer(),
  refuse: ({ session }) => session.refuse(),
  /** On the latest connection, which is another if the first was lost. */
  refuseLatest: ({ database }) => database.sessions.at(-1).refuse(),
  doubt: ({ session }) => session.answer(new TransactionOutcomeUnknownError('The server cannot say.')),
  loseAnswer: ({ session }) => session.loseAnswer(),
  loseAnswerAndBreak: ({ session }) => (session.loseAnswer(), session.break()),
  break: ({ session }) => session.break(),

  ring: ({ clock }, kind) => clock.ring(clock.find(kind)),
  timeOut({ clock }) {
    clock.time += CHECKOUT_TIMEOUT_MS;
    clock.ring(clock.find('waiters'));
  },
  reap: ({ pool }) => void pool.reap(),
  force: ({ pool }) => void pool.disconnect({ force: true }),
  disconnectAsOwner: ({ pool, owner }) => void owner.run(() => pool.disconnect()),

  /** Drops all that leads to a borrower, and has it collected. The reaper must first let go of it too. */
  async forget(world) {
    world.calls = {};
    MOVES.ring(world, 'reaper');
    await allSettled();
    globalThis.gc();
  },
};

/** A real pool on a {@link Database}, with one owner. Nothing happens in it but by a move. */
export class DatabaseWorld {
  clock = new Clock();
  life = new AbortController();
  /** How each call has settled so far, by its name; the same for each write, by its row. */
  calls = {};
  writes = {};
  /** `afterCommit` or `afterRollback`, for each hook that has run. */
  hooks = [];
  events = { checkin: [], leak: [], error: [] };
  story = [];
  /** The transitions that each lease and each transaction has taken, in order of their first event. */
  taken = { lease: [], transaction: [] };

  /** A `supervised` owner is what the HTTP middleware makes for a request. Any failure is worth `retries`. */
  constructor({ config, adapter, supervised, retries } = {}) {
    this.retries = retries;
    this.database = new Database(adapter);
    this.pool = new Pool({ ...DEFAULTS, ...config, adapter: this.database.adapter }, this.clock);
    this.owner = supervised ? createSupervisedOwner('request') : createOwner({ signal: this.life.signal });
    for (const name in this.events) this.pool.on(name, (payload) => this.events[name].push(payload));
    Pool.coreOf(this.pool).observers.attach({
      leaseEvent: recorder(this.taken.lease),
      transactionEvent: recorder(this.taken.transaction),
    });
  }

  /** That of the first connection, which is the one that the moves are about. */
  get session() {
    return this.database.sessions[0];
  }

  connectionOf(name) {
    const { db, value } = this.calls[name];
    return db ?? ('release' in value ? value.connection : value);
  }

  borrow(name, start, within) {
    const patience = new AbortController();
    const started = this.#inside(within, () => start({ signal: patience.signal }));
    return (this.calls[name] = Object.assign(watch(started), { patience }));
  }

  /** Its function runs until a move ends it. */
  startBlock(method, name, within, options) {
    const ending = deferred();
    const work = async (db) => {
      await undefined;
      Object.assign(call, { db, context: new AsyncResource('Block') });
      return ending.promise;
    };
    const call = this.borrow(name, (bounds) => this.pool[method](work, { ...bounds, ...options }), within);
    call.ending = ending;
  }

  write(row, within, send) {
    this.writes[row] = watch(this.#inside(within, async () => send()));
  }

  async move(move) {
    const [verb, ...words] = move.split(' ');
    this.story.push(move);
    const moving = MOVES[verb](this, ...words);
    if (verb === 'forget') await moving;
    await allSettled();
  }

  /** Makes the moves of a text with commas between them. */
  async play(moves) {
    for (const move of moves.split(', ')) if (move) await this.move(move);
    return this;
  }

  #inside(name, work) {
    const context = this.calls[name]?.context;
    return context ? context.runInAsyncScope(work) : this.owner.run(work);
  }
}

/** Keeps no lease or transaction alive. */
function recorder(lists) {
  const known = new WeakMap();
  return (subject, _, transition) => {
    if (!known.has(subject)) known.set(subject, lists[lists.push([]) - 1]);
    if (transition) known.get(subject).push(transition);
  };
}
