import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import {
  createOwner,
  createRegistry,
  NoOwnerError,
  OwnerEndedError,
  ReadOnlyError,
  UsageError,
} from '../../src/index.js';
import { isExplained } from '../properties/shared/errors.js';
import { failureOf, holds, pass, plainPool, Socket } from '../properties/shared/plain-pool.js';

describe('a query builder that an owner returns', () => {
  const plans = fc.record({
    clauses: fc.nat(3),
    isFrozen: fc.boolean(),
    end: fc.constantFrom('then', 'catch', 'finally'),
  });

  it('runs as that owner, however it is added to, and what follows it runs as its caller', () =>
    holds(plans, async ({ clauses, isFrozen, end }) => {
      const pool = plainPool();
      const owner = createOwner();
      await owner.run(() => pool.connection());
      const seen: Record<string, boolean> = {};
      const run = async () => {
        seen.work = pool.hasActiveConnection();
        if (end === 'catch') throw new Error('The query failed.');
      };
      class Builder {
        constructor(readonly clauses: number) {
          if (isFrozen) Object.freeze(this);
        }
        where = (clause: () => void) => (clause(), new Builder(this.clauses + 1));
        then = (...handlers: []) => run().then(...handlers);
        catch = (handler: () => void) => run().catch(handler);
        finally = (handler: () => void) => run().finally(handler);
      }
      let builder = owner.run(() => new Builder(0));
      for (let left = clauses; left > 0; left--) {
        builder = builder.where(() => expect(pool.hasActiveConnection()).toBe(true));
      }
      expect([builder.clauses, builder.constructor, seen]).toEqual([clauses, Builder, {}]);
      await builder[end](() => void (seen.caller = pool.hasActiveConnection()));
      expect(seen).toEqual({ work: true, caller: false });
    }));

  it('is the only thing that is not returned as it is', () => {
    const values = fc.oneof(
      fc.anything(),
      fc.constantFrom(Promise.resolve(), { then: 1 }, () => {}),
    );
    return holds(values, (value) =>
      expect(
        Object.is(
          createOwner().run(() => value),
          value,
        ),
      ).toBe(true),
    );
  });
});

describe('an owner', () => {
  const fates = fc.constantFrom('lives', 'isAlive throws', 'ended', 'aborted', 'born aborted', 'died');

  it('is alive until it ends, is aborted or says no, and is then refused with the cause', () =>
    holds(fc.tuple(fates, fc.boolean()), async ([fate, isEndedAgain]) => {
      const pool = plainPool();
      const controller = new AbortController();
      const isAlive = () => (fate === 'isAlive throws' ? JSON.parse('') : fate !== 'died');
      if (fate === 'born aborted') controller.abort();
      const owner = createOwner({ signal: controller.signal, isAlive });
      expect(createOwner().name).toBe(`owner-${Number(owner.name.slice('owner-'.length)) + 1}`);
      if (fate === 'ended') owner.end();
      if (fate === 'aborted') controller.abort();
      const lives = fate === 'lives' || fate === 'isAlive throws';
      if (isEndedAgain && !lives) owner.end();
      expect(owner.alive).toBe(lives);
      const refusal = await failureOf(() => pool.checkout({ owner }));
      const missing = await failureOf(() => owner.run(() => pool.connection()));
      if (lives) return expect([refusal, missing]).toEqual([undefined, undefined]);
      expect(missing instanceof NoOwnerError && isExplained(missing)).toBe(true);
      expect(missing.message).toContain(`its owner "${owner.name}" is no longer alive`);
      if (fate.endsWith('aborted')) return expect(refusal).toBe(controller.signal.reason);
      expect(refusal instanceof OwnerEndedError && isExplained(refusal)).toBe(true);
      expect(refusal.message).toContain(`"${owner.name}" ${fate} before it got a connection.`);
    }));
});

class Session extends Socket {
  isInTransaction = false;

  /** Answers a millisecond later, to the callback if there is one. */
  async query(sql: string, callback?: (...answer: unknown[]) => void) {
    const answered = new Promise((resolve) => setTimeout(resolve, 1)).then(() => {
      if (sql === 'BEGIN') this.isInTransaction = true;
      callback?.(null, sql);
      return sql;
    });
    return callback ? undefined : answered;
  }
}

function sessionPool(config = {}, adapter = {}) {
  const transactions = { begin() {}, rollback() {}, isOpen: (db: Session) => db.isInTransaction };
  return plainPool(config, { connect: () => new Session(1), transactions, ...adapter } as never);
}

describe('proxy()', () => {
  const plans = fc.record({
    sql: fc.constantFrom('BEGIN', 'SELECT'),
    on: fc.constantFrom(
      'its own connection',
      'its own connection',
      'a block',
      'a sticky connection',
      'a pin',
    ),
    hasCallback: fc.boolean(),
  });

  it('tells its caller of a BEGIN that is rolled back as its connection goes back, and of no other', () =>
    holds(
      plans,
      async ({ sql, on, hasCallback }) => {
        const pool = sessionPool();
        const db = pool.proxy() as unknown as Session;
        const send = () =>
          new Promise((resolve, reject) => {
            const sent = hasCallback
              ? db.query(sql, (error, value) => (error ? reject(error) : resolve(value)))
              : db.query(sql);
            sent.then((value) => hasCallback || resolve(value), reject);
          });
        if (on === 'a pin') await pool.pin();
        const answer = createOwner().run(async () => {
          if (on === 'a sticky connection') await pool.connection();
          return on === 'a block' ? pool.withConnection(send) : send();
        });
        const failure = failureOf(() => answer);
        await pass(1);
        if (sql !== 'BEGIN' || on !== 'its own connection') return expect(await answer).toBe(sql);
        const error = await failure;
        expect(error instanceof UsageError && isExplained(error)).toBe(true);
        expect(error.message).toContain('proxy().query() left a transaction open.');
      },
      100,
    ));

  it('checks nothing out for being looked at, and refuses what is no method', async () => {
    const pool = plainPool();
    const db = pool.proxy();
    for (const key of ['then', 'toJSON', 'asymmetricMatch', '$$typeof', 'nodeType', Symbol.iterator]) {
      expect(Reflect.get(db, key)).toBeUndefined();
    }
    expect([String(db), db.identify, pool.stat().connections]).toEqual(['[object Object]', db.identify, 0]);
    const error = await failureOf(() => Reflect.get(db, 'id')());
    expect(isExplained(error) && error.message).toContain('has no method "id"');
  });
});

describe('a write', () => {
  const plans = fc.record({
    replica: fc.boolean(),
    preventWrites: fc.boolean(),
    adapter: fc.constantFrom(
      'tells writes',
      'tells writes',
      'has no rules',
      'has no rule for writes',
      'unfenced',
    ),
    sql: fc.constantFrom('INSERT', 'SELECT'),
  });

  it('is refused on a replica and where writes are prevented, or else the pool warns once that it cannot tell', () =>
    holds(
      plans,
      async ({ replica, preventWrites, adapter, sql }) => {
        const warn = vi.spyOn(process, 'emitWarning').mockReturnValue();
        const writeIn = (_: object, __: unknown, [text]: unknown[]) => (text === 'INSERT' ? text : undefined);
        const fenceRules = { 'has no rules': undefined, 'has no rule for writes': {} };
        const rules = adapter in fenceRules ? fenceRules[adapter] : { writeIn };
        const registry = createRegistry<Session>();
        registry.establish(
          sessionPool({ replica }, { fenced: adapter !== 'unfenced', fenceRules: rules }) as never,
        );
        const send = () => registry.connectedTo({ preventWrites }, () => registry.get().proxy().query(sql));
        const failures = Promise.all([failureOf(send), failureOf(send)]);
        await pass(5);
        const [error] = await failures;
        const isPrevented = replica || preventWrites;
        const warning = [
          expect.stringMatching(/^Pool "primary": writes are meant to be prevented/),
          expect.objectContaining({
            code: 'LEASEHOLD_WRITES_NOT_PREVENTED',
            detail: expect.stringContaining('writeIn'),
          }),
        ];
        expect(warn.mock.calls).toEqual(isPrevented && adapter !== 'tells writes' ? [warning] : []);
        if (!isPrevented || adapter !== 'tells writes' || sql !== 'INSERT')
          return expect(error).toBeUndefined();
        expect(error instanceof ReadOnlyError && isExplained(error)).toBe(true);
        expect(error.message).toMatch(
          replica ? /This INSERT was not sent, because the pool is a replica/ : /This INSERT/,
        );
      },
      150,
    ));
});

it("a second copy of the package knows the first one's owners and errors, and only those", async () => {
  vi.resetModules();
  const copy = await import('../../src/index.js');
  expect(copy.UsageError).not.toBe(UsageError);
  const pool = plainPool();
  await copy.runAsOwner(() => pool.connection());
  (await pool.checkout({ owner: copy.createOwner() })).release();
  class Mine extends UsageError {}
  const values = [
    new copy.UsageError(),
    new Mine(),
    new copy.NoOwnerError(),
    UsageError.prototype,
    null,
    'text',
  ];
  expect(values.map((value) => value instanceof UsageError)).toEqual([
    true,
    true,
    false,
    false,
    false,
    false,
  ]);
  expect(values.map((value) => value instanceof Mine)).toEqual([false, true, false, false, false, false]);
});
