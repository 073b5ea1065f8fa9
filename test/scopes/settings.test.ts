import { expect, it } from 'vitest';
import { ConfigError, createPool, runAsOwner, UsageError } from '../../src/index.js';
import { settingsOf, watchOf, withSettingsFor } from '../../src/pool/for-integrations.js';
import { fakeServer, sleep } from '../support/fake-server.js';
import { onSimulatedDatabase } from './simulated.js';

const setUp = onSimulatedDatabase();
const plain = (settings) => settings && Object.fromEntries(settings);
const sentWith = ({ settings }) => Object.fromEntries([...settings].map(([row, each]) => [row, plain(each)]));

it('gives its settings to its own statements alone, and the inner call wins', async () => {
  const { pool, database, finish, write } = setUp();
  const work = async () => {
    await Promise.all([pool.withSettings({ 'App.Tenant': 2n, on: true }, () => write(2)), write(1)]);
    await runAsOwner(() => write(3));
    return 'done';
  };
  const outcome = pool.withSettings({ 'app.tenant': 1, role: 'guest' }, work);
  await finish(Promise.all([outcome, write(4)]));
  expect(await outcome).toBe('done');
  const outer = { 'app.tenant': '1', role: 'guest' };
  const inner = { ...outer, 'app.tenant': '2', on: 'true' };
  expect(sentWith(database)).toEqual({ 1: outer, 2: inner, 3: outer, 4: undefined });
});

it('holds no connection, leaves other pools alone, and starts a lazy query within', async () => {
  const [one, other] = [setUp(), setUp()];
  await one.pool.withSettings({ a: 1 }, () => expect(one.pool.stat().connections).toBe(0));
  await one.finish(one.pool.withSettings({ a: 1 }, () => other.write(1)));
  await one.finish(
    one.pool.withSettings({ a: 1 }, () => ({ then: (resolve) => one.write(2).then(resolve) })),
  );
  expect([sentWith(other.database), sentWith(one.database)]).toEqual([{ 1: undefined }, { 2: { a: '1' } }]);
});

it("a call that had to wait, and a hook, have their own caller's settings", async () => {
  const { pool, database, finish, write } = setUp();
  const inner = () => (pool.afterCommit(() => write(2)), sleep(10));
  const work = (db) =>
    Promise.all([
      pool.withSettings({ a: 'inner' }, () => pool.transaction(inner)),
      pool.withSettings({ a: 'beside' }, () => sleep(5).then(() => db.query('INSERT 1'))),
    ]);
  await finish(pool.transaction(work));
  expect(sentWith(database)).toEqual({ 1: { a: 'beside' }, 2: { a: 'inner' } });
});

it("the pool's hooks have none", async () => {
  const hook = (row) => (db) => db.query(`INSERT ${row}`);
  const { pool, database, finish, write } = setUp({
    onConnect: hook(1),
    onCheckout: hook(2),
    onCheckin: hook(4),
  });
  await finish(pool.withSettings({ a: 1 }, () => write(3)));
  expect([...database.settings.values()].map(plain)).toEqual([undefined, undefined, { a: '1' }, undefined]);
});

it("settings for several pools and a pool's own nest in their order, and stay the same object", async () => {
  const [{ pool }, { pool: other }] = [setUp(), setUp()];
  const router = {};
  const routed = (settings, work) =>
    withSettingsFor(router, (each) => each === watchOf(pool).identity, settings, work);
  await routed({ a: 1, b: 1, c: 1 }, () =>
    pool.withSettings({ a: 2, b: 2 }, () =>
      routed({ a: 3 }, () => {
        expect([plain(settingsOf(pool)), settingsOf(other)]).toEqual([{ a: '3', b: '2', c: '1' }, undefined]);
        expect(settingsOf(pool)).toBe(settingsOf(pool));
      }),
    ),
  );
});

it.each([
  [undefined, /plain object/],
  [new Map([['a', '1']]), /plain object/],
  [Promise.resolve({}), /await it first/],
  [{ 'app.tenant': undefined }, /"app.tenant" must be a string.*undefined/],
  [{ a: null }, /"a" must be/],
  [{ a: NaN }, /"a" must be/],
  [{ a: 2 ** 53 }, /bigint/],
  [{ a: ['x'] }, /an array/],
  [{ a: 'x\0y' }, /NUL/],
  [{ a: '\ud800' }, /surrogate/],
  [{ 'a; drop': 1 }, /not the name of a setting/],
  [{ 'app.': 1 }, /not the name of a setting/],
  [{ role: 'a', ROLE: 'b' }, /twice/],
])('refuses %o, and runs nothing', async (settings, message) => {
  const outcome = setUp().pool.withSettings(settings, () => expect.unreachable());
  await expect(outcome).rejects.toBeInstanceOf(ConfigError);
  await expect(outcome).rejects.toThrow(message);
});

it('is refused on an adapter that would ignore them', async () => {
  const outcome = createPool({ adapter: fakeServer().adapter }).withSettings({ a: 1 }, () =>
    expect.unreachable(),
  );
  await expect(outcome).rejects.toBeInstanceOf(UsageError);
  await expect(outcome).rejects.toThrow(/takesSettings/);
});

it("an inner call hides only its own pool's settings, in part or in whole", async () => {
  const [{ pool }, { pool: other }] = [setUp(), setUp()];
  const both = () => [pool, other].map((each) => plain(settingsOf(each)));
  await pool.withSettings({ a: 1, b: 1 }, () =>
    other.withSettings({ a: 2 }, async () => {
      expect(await pool.withSettings({ a: 3 }, both)).toEqual([{ a: '3', b: '1' }, { a: '2' }]);
      expect(await other.withSettings({ a: 3 }, both)).toEqual([{ a: '1', b: '1' }, { a: '3' }]);
    }),
  );
});

it('an empty set of them changes nothing', async () => {
  const { pool } = setUp();
  const within = () => pool.withSettings({}, () => settingsOf(pool));
  expect(await within()).toBeUndefined();
  await pool.withSettings({ a: 1 }, async () => expect(await within()).toBe(settingsOf(pool)));
});
