import { LeaseholdError, type Registry } from '../../../src/index.js';
import { borrow, joinedTransaction, watchOf, withSettingsFor } from '../../../src/pool/for-integrations.js';
import { Pool } from '../../../src/pool/pool.js';
import { innermostBlock } from '../../../src/scopes/block.js';
import { currentScope } from '../../../src/scopes/scope.js';
import { isExplained } from '../shared/errors.js';
import { hasCause, rolledBackBefore, type Call } from './oracle.js';
import type { Shard, Step } from './program.js';
import type { Membership, Record, Transaction } from './record.js';
import type { Scope, View } from './scope.js';
import type { DropIn, Stage } from './stage.js';

/** A step that is about to be taken. */
export interface Cue {
  readonly step: Step;
  readonly scope: Scope;
  /** The pool that the step must reach. */
  readonly shard: Shard;
  readonly name: string;
  body(scope: Scope): Promise<void>;
}

/** What the steps of one run share. */
export class Player {
  /** Every `db` handed out so far, latest first. */
  readonly views: View[] = [];
  /** Each transaction that has been asked for and has not settled. */
  readonly open = new Set<Transaction>();
  readonly #running = new Set<Promise<unknown>>();
  readonly #shardsAsked = new Set<Shard>();

  constructor(
    readonly stage: Stage,
    readonly record: Record,
    readonly registry: Registry<unknown>,
  ) {}

  poolFor({ on }: Step) {
    return on ? this.stage.pools[on] : this.registry.get();
  }

  dropInFor(step: Step): DropIn<unknown> {
    const { stage, registry } = this;
    if (stage.dropIn) return stage.dropIn(step.on, registry);
    const pool = this.poolFor(step);
    const identities = Object.values(stage.pools).map((each) => watchOf(each)!.identity);
    return {
      async query(sql) {
        using lease = await borrow(pool);
        return await stage.send(lease.connection, sql);
      },
      connect: () => borrow(pool).then((lease) => ({ db: lease.connection, release: () => lease.release() })),
      transaction: (work, options) => joinedTransaction(pool, work, options),
      withSettings: (settings, work) =>
        step.on
          ? pool.withSettings(settings, work)
          : withSettingsFor(registry, (each) => identities.includes(each), settings, work),
    };
  }

  /** That of the block whose function is just being called. */
  connectionOfBlock({ shard }: Cue) {
    const block = innermostBlock(Pool.coreOf(this.stage.pools[shard])!, currentScope())!;
    return this.stage.connectionOf(block.lease.record.slot!.connection);
  }

  track<T>(work: Promise<T>): Promise<T> {
    const forget = () => this.#running.delete(settled);
    const settled: Promise<unknown> = work.then(forget, forget);
    this.#running.add(settled);
    return work;
  }

  async untilAllSettled() {
    while (this.#running.size > 0) await Promise.all(this.#running);
  }

  handOut(
    db: unknown,
    { scope, shard }: Cue,
    rest: Pick<View, 'surely' | 'perhaps' | 'isHeld' | 'isCheckout'>,
  ) {
    const view: View = { db, shard, connection: this.stage.connectionOf(db), owner: scope.owner, ...rest };
    this.views.unshift(this.underPin(view, scope));
    return this.views[0];
  }

  /** A pin has one connection, so a new owner or a checkout may have to join the transaction that it is made in. */
  underPin<T extends Membership & { shard: Shard }>(work: T, scope: Scope): T {
    if (!this.stage.setup.pinned || work.shard !== 'default') return work;
    return { ...work, perhaps: [...work.perhaps, ...scope.transactions] };
  }

  /** A call for a connection, by code that holds another, may wait for ever through no fault of the pool's. */
  asksForConnection({ scope, shard }: Cue, { shares }: { shares: boolean }) {
    const { size, pinned } = this.stage.setup;
    this.#shardsAsked.add(shard);
    if (shares && scope.blocks[shard]?.isRunning) return;
    const isHolding = scope.holders.some(({ isRunning }) => isRunning);
    const isStuck = () =>
      scope.owners.some((owner) =>
        [...owner.stuckTo].some(
          (each) => !shares || each !== shard || owner !== scope.owner || owner.releases > 0,
        ),
      );
    const isScarce = () => size !== undefined || pinned === true || this.#shardsAsked.size > 1;
    this.record.deadlocks.push(() => isScarce() && (isHolding || isStuck()));
  }

  /** Makes a call and judges its answer. `isOwn` tells the errors that the program's own function threw. */
  async attempt<T>(call: Call, work: () => T, isOwn?: (error: unknown) => boolean): Promise<Awaited<T>> {
    const { record, stage } = this;
    const { name } = call;
    const rolledBack = rolledBackBefore(call);
    const open = [...this.open];
    record.unsettled.add(name);
    record.story.push(`${name} is called`);
    try {
      const value = await work();
      record.story.push(`${name} resolves`);
      if (rolledBack)
        record.check('lateIsRefused', false, `${name} ran after ${rolledBack.name} had rejected`);
      return value;
    } catch (error) {
      const what = `${name} rejects with ${String(error).slice(0, 110)}`;
      record.story.push(what);
      if (rolledBack) {
        const isRefusal =
          error instanceof LeaseholdError || error === call.scope.owner?.controller.signal.reason;
        record.check(
          'lateIsRefused',
          isRefusal && !isOwn?.(error),
          `${what}, after ${rolledBack.name} had rejected`,
        );
      }
      if (!isOwn?.(error)) {
        if (error instanceof LeaseholdError) record.check('explained', isExplained(error), what);
        record.check(
          'refusedForCause',
          hasCause(record, stage, this.underPin(call, call.scope), error, [...open, ...this.open]),
          what,
        );
      }
      throw error;
    } finally {
      record.unsettled.delete(name);
    }
  }
}
