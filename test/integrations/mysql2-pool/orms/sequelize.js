// What Sequelize must do on either drop-in.
import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { DataTypes, Sequelize } from 'sequelize';
import { checkTransactions } from './transactions.js';

const url = process.env.DATABASE_URL;
const isPostgres = url.startsWith('postgres');
const DATABASE = isPostgres ? 'current_database()' : 'database()';
const one = async (sequelize, what, options) =>
  (await sequelize.query(`select ${what} as value`, { type: 'SELECT', ...options }))[0].value;

/** What comes back of a row with many types, and how the session reads a time. */
async function observe(sequelize) {
  const Thing = sequelize.define(
    'thing',
    {
      code: { type: DataTypes.INTEGER, primaryKey: true },
      at: DataTypes.DATE,
      day: DataTypes.DATEONLY,
      big: DataTypes.BIGINT,
      price: DataTypes.DECIMAL(8, 2),
      kind: DataTypes.ENUM('a', 'b'),
      ...(isPostgres
        ? { span: DataTypes.RANGE(DataTypes.INTEGER), kinds: DataTypes.ARRAY(DataTypes.ENUM('c', 'd')) }
        : { place: DataTypes.GEOMETRY('POINT') }),
    },
    { timestamps: false },
  );
  await Thing.sync({ force: true });
  const row = {
    code: 1,
    at: new Date(1e12),
    day: '2020-02-29',
    big: '9007199254740993',
    price: 1.5,
    kind: 'a',
  };
  await Thing.create({ ...row, span: [1, 5], kinds: ['d'], place: { type: 'Point', coordinates: [1, 2] } });
  return {
    row: await Thing.findOne({ raw: true }),
    unchanged: await Thing.update({ kind: 'a' }, { where: {} }),
    zone: await one(sequelize, isPostgres ? "current_setting('timezone')" : '@@time_zone'),
  };
}

export function checkSequelize({ sequelize, pool, sequelizePool, outside }) {
  const Item = sequelize.define(
    'item',
    { n: { type: DataTypes.INTEGER, primaryKey: true } },
    { timestamps: false },
  );
  const add = (n, transaction) => Item.create({ n }, { transaction });
  const transact = (work, transaction) => sequelize.transaction({ transaction }, work);
  checkTransactions({ pool, add, transact, count: () => Item.count() }, outside);
  after(() => sequelize.close());

  function another(t, options) {
    const made = new Sequelize(url, { logging: false, ...options });
    t.after(() => made.close());
    return made;
  }

  for (const timezone of ['-03:30', 'Asia/Kolkata']) {
    test(`reads and writes as on its own pool, in the time zone ${timezone}`, async (t) => {
      // With a version, it opens no connection of its own, so the drop-in alone must find the server's types.
      const options = { timezone, databaseVersion: isPostgres ? '15.0.0' : '8.0.0' };
      const ours = another(t, options);
      sequelizePool(ours);
      const seen = await observe(ours);
      assert.deepEqual([seen.row.at, seen.row.day], [new Date(1e12), '2020-02-29']);
      assert.deepEqual(seen, await observe(another(t, options)));
    });
  }

  test('runs its hooks around each connect', async (t) => {
    const { pathname, username } = new URL(url);
    const ours = new Sequelize(Object.assign(new URL(url), { username: 'nobody' }).href, { logging: false });
    t.after(() => ours.close());
    const connected = new Set();
    ours.beforeConnect(async (config) => void (config.username = await Promise.resolve(username)));
    ours.afterConnect((connection) => void connected.add(connection));
    const { leasehold } = sequelizePool(ours);
    await ours.authenticate();
    await leasehold.disconnect();
    ours.connectionManager.config.username = 'stale';
    connected.clear();
    assert.deepEqual([await one(ours, DATABASE), connected.size], [pathname.slice(1), 1]);
  });

  test('keeps its limits, its errors and its log', async (t) => {
    const logged = [];
    const ours = another(t, { pool: { max: 1, acquire: 30_000 }, logging: (line) => logged.push(line) });
    const { leasehold } = sequelizePool(ours);
    assert.deepEqual([leasehold.size, leasehold.checkoutTimeoutMs], [1, 30_000]);
    await ours.transaction(async () => {
      leasehold.checkoutTimeoutMs = 20;
      const timeout = { name: 'SequelizeConnectionAcquireTimeoutError', message: /START TRANSACTION/i };
      await assert.rejects(one(ours, 1), timeout);
      leasehold.checkoutTimeoutMs = 30_000;
    });
    await one(ours, 1);
    assert.match(logged.at(-1), /^Executing \(default\)/);
  });

  test('sends reads to a replica, other than in pool.transaction', async (t) => {
    const [primary, replica] = [new URL(url).pathname.slice(1), isPostgres ? 'template1' : 'app_replica'];
    const ours = another(t, { replication: { write: {}, read: [{ database: replica }] } });
    const writing = sequelizePool(ours);
    const where = (options) => one(ours, DATABASE, options);
    assert.deepEqual(
      [await where(), await where({ useMaster: true }), await writing.transaction(() => where())],
      [replica, primary, primary],
    );
  });

  test('is refused at the start if it is not as expected', async (t) => {
    assert.throws(() => sequelizePool({}), /takes an instance of Sequelize/);
    assert.throws(() => sequelizePool(sequelize), /Call sequelizePool once/);
    const used = another(t);
    await used.authenticate();
    assert.throws(() => sequelizePool(used), /before the first query/);
    const changed = another(t);
    changed.connectionManager.pool.acquire = undefined;
    assert.throws(() => sequelizePool(changed), {
      name: 'ConfigError',
      message: /not as sequelizePool expects/,
    });
    const other = new Sequelize({ dialect: isPostgres ? 'mysql' : 'postgres' });
    assert.throws(() => sequelizePool(other), /Import the one from leasehold/);
    const next = {
      constructor: { version: '7.0.0' },
      get connectionManager() {
        throw new Error('It has moved.');
      },
    };
    assert.throws(() => sequelizePool(next), /works with Sequelize 6, and this is Sequelize 7/);
  });
}
