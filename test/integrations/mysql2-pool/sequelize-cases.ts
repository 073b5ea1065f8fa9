// What Sequelize must do on either drop-in.
import { AsyncResource } from 'node:async_hooks';
import { Socket } from 'node:net';
import { ConnectionAcquireTimeoutError, DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError, UsageError } from '../../../src/index.js';
import { runUntilSettled, useVirtualTime } from '../pg-pool/virtual-time.js';

const FAILURE = new Error('On purpose.');
const failureOf = (promise) => promise.then(expect.unreachable, (error) => error);

export const select = async (sequelize, what, options?) =>
  (await sequelize.query(`select ${what} as value`, { type: 'SELECT', ...options }))[0].value;

/** Makes instances for one server, which are closed after the test. */
export function makersFor({ url, version, sequelizePool }) {
  function plain(options?) {
    // With a version, it opens no connection of its own, so the drop-in alone must set a session up.
    const sequelize = new Sequelize(url(), { logging: false, databaseVersion: version, ...options });
    onTestFinished(() => sequelize.close());
    return sequelize;
  }
  function pooled(options?, leasehold?) {
    const sequelize = plain(options);
    return { sequelize, pool: sequelizePool(sequelize, leasehold) };
  }
  /** What `look` sees on the drop-in, which must be what it sees on Sequelize's own pool. */
  async function onBothPools(options, look) {
    const seen = await look(pooled(options).sequelize);
    expect(seen).toEqual(await look(plain(options)));
    return seen;
  }
  return { plain, pooled, onBothPools };
}

/** The server has a table `items (n int)`, and `stored` reads it by another connection. */
export function sequelizeCases(kind) {
  const { dialect, url, sequelizePool, sql, databases, stored } = kind;
  const { plain, pooled, onBothPools } = makersFor(kind);
  const idOf = (sequelize, options?) => select(sequelize, sql.id, options);

  it("reads and writes Sequelize's types as its own pool does", async () => {
    const { row } = await onBothPools({ timezone: '-03:30' }, async (sequelize) => {
      const columns = {
        code: { type: DataTypes.INTEGER, primaryKey: true },
        at: DataTypes.DATE,
        day: DataTypes.DATEONLY,
        big: DataTypes.BIGINT,
        price: DataTypes.DECIMAL(8, 2),
        kind: DataTypes.ENUM('a', 'b'),
        ...kind.columns,
      };
      const Thing = sequelize.define('thing', columns, { timestamps: false });
      await Thing.sync({ force: true });
      const values = { at: new Date(1e12), day: '2020-02-29', big: '9007199254740993', price: 1.5 };
      await Thing.create({ code: 1, kind: 'a', ...values, ...kind.values });
      const seen = {
        row: await Thing.findOne({ raw: true }),
        unchanged: await Thing.update({ kind: 'a' }, { where: {} }),
        count: await select(sequelize, 'count(*)'),
      };
      await Thing.drop({});
      return seen;
    });
    expect(row).toMatchObject({ at: new Date(1e12), day: '2020-02-29', big: '9007199254740993' });
  });

  it.each(kind.zones)('gives a session the time zone %s', async (timezone, expected) => {
    // mysql2 complains of a zone that has a name.
    const complain = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => complain.mockRestore());
    expect(await onBothPools({ timezone }, (sequelize) => select(sequelize, sql.zone))).toBe(expected);
  });

  it("leaves the server's time zone with keepDefaultTimezone", async () => {
    const options = { timezone: '-03:30', keepDefaultTimezone: true };
    expect(await onBothPools(options, (sequelize) => select(sequelize, sql.zone))).not.toContain('03:30');
  });

  it('takes the leasehold option, and sets the time zone again after each wipe', async () => {
    const { sequelize, pool } = pooled({ timezone: '-03:30', pool: { max: 1 } }, { resetSession: true });
    const session = async () => [await idOf(sequelize), await select(sequelize, sql.zone)];
    const [id] = await session();
    await sequelize.query(sql.changeZone);
    expect(await session()).toEqual([id, expect.stringContaining('-03:30')]);
    expect(pool.leasehold.role).toBe('writing');
  });

  it('runs the hooks around each connect', async () => {
    const { sequelize, pool } = pooled();
    const connected = [];
    const waiting = [databases[1], databases[2]];
    sequelize.beforeConnect(
      async (config) => void (config.database = await Promise.resolve(waiting.shift())),
    );
    sequelize.afterConnect(
      (connection, { database }) => void connected.push([typeof connection.query, database]),
    );
    const first = await select(sequelize, sql.database);
    await pool.leasehold.disconnect();
    expect([first, await select(sequelize, sql.database)]).toEqual(databases.slice(1));
    expect(connected).toEqual(databases.slice(1).map((database) => ['function', database]));
  });

  it('works after Sequelize has asked the server for its version', async () => {
    const warn = vi.spyOn(process, 'emitWarning');
    onTestFinished(() => warn.mockRestore());
    const { sequelize, pool } = pooled({ databaseVersion: 0 });
    expect([await select(sequelize, 7), pool.leasehold.stat().connections]).toEqual([7, 1]);
    expect(warn.mock.calls.filter(([, options]) => options?.type === 'LeaseholdWarning')).toEqual([]);
  });

  it('keeps a released connection, closes a destroyed one, and takes each back once', async () => {
    const { sequelize } = pooled({ pool: { max: 1 } });
    const manager = sequelize.connectionManager;
    const id = await idOf(sequelize);
    const released = await manager.getConnection();
    manager.releaseConnection(released);
    await manager.destroyConnection(released);
    expect(await idOf(sequelize)).toBe(id);
    const destroyed = await manager.getConnection();
    await manager.destroyConnection(destroyed);
    manager.releaseConnection(destroyed);
    expect(await idOf(sequelize)).not.toBe(id);
  });

  it('logs no query under the name of a transaction that is over', async () => {
    const logging = vi.fn();
    const { sequelize } = pooled({ pool: { max: 1 }, logging });
    const { id } = await sequelize.transaction(async (transaction) => transaction);
    await select(sequelize, 7);
    expect(logging.mock.calls.map(([line]) => line).slice(-2)).toEqual([
      `Executing (${id}): COMMIT;`,
      'Executing (default): select 7 as value',
    ]);
  });

  it("is part of pool.transaction, where writes wait for a savepoint of Sequelize's", async () => {
    const { sequelize, pool } = pooled();
    onTestFinished(kind.clear);
    const add = (n, options?) => sequelize.query('insert into items values ($1)', { bind: [n], ...options });
    await pool.transaction(async () => {
      const transaction = await sequelize.transaction();
      const others = Promise.all([add(1), sequelize.query('insert into items values (2)')]);
      await add(3, { transaction });
      await transaction.rollback();
      await others;
      expect(await stored()).toEqual([]);
    });
    expect(await stored()).toEqual([1, 2]);
  });

  it('waits for borrowers and serves waiters at close(), and then ends the drop-in', async () => {
    const { sequelize, pool } = pooled({ pool: { max: 1 } });
    const transaction = await sequelize.transaction();
    const waiting = select(sequelize, 7);
    await expect.poll(() => pool.leasehold.stat().waiting, { interval: 5, timeout: 30_000 }).toBe(1);
    const closed = sequelize.close();
    await transaction.commit();
    await closed;
    expect([pool.leasehold.stat().connections, await waiting]).toEqual([0, 7]);
  });

  describe("with Sequelize's pool settings", () => {
    it('has callers wait for one of max connections, for as long as acquire says', async () => {
      useVirtualTime();
      const { sequelize, pool } = pooled({ pool: { max: 1, acquire: 1000 } });
      expect([pool.leasehold.size, pool.leasehold.checkoutTimeoutMs]).toEqual([1, 1000]);
      const { error } = await sequelize.transaction(() => runUntilSettled(select(sequelize, 7)));
      expect(error).toBeInstanceOf(ConnectionAcquireTimeoutError);
      expect([error.parent.code, error.message]).toEqual([
        'LEASEHOLD_CONNECTION_TIMEOUT',
        expect.stringMatching(/START TRANSACTION/i),
      ]);
    });

    it.each([
      [{ idle: 5000, min: 1 }, [2, 1]],
      [{ idle: 0 }, [0, 0]],
    ])('closes idle connections by %j', async (settings, expected) => {
      useVirtualTime();
      const { sequelize, pool } = pooled({ pool: settings });
      const manager = sequelize.connectionManager;
      for (const connection of [await manager.getConnection(), await manager.getConnection()])
        manager.releaseConnection(connection);
      const idleAfter = async (ms) => (await vi.advanceTimersByTimeAsync(ms), pool.leasehold.stat().idle);
      expect([await idleAfter(3000), await idleAfter(4000)]).toEqual(expected);
    });

    it('replaces a connection after maxUses', async () => {
      const { sequelize } = pooled({ pool: { max: 1, maxUses: 1 } });
      expect(await idOf(sequelize)).not.toBe(await idOf(sequelize));
    });
  });

  describe('with replication', () => {
    const replicated = (...reads) => ({
      replication: { write: {}, read: reads.map((database) => ({ database })) },
    });
    const [primary, first, second] = databases;

    it('sends reads to each replica in turn, and all else to the primary', async () => {
      const { sequelize } = pooled(replicated(first, second));
      const seen = [];
      for (const options of [{}, { useMaster: true }, {}, {}])
        seen.push(await select(sequelize, sql.database, options));
      const [[{ value }]] = await sequelize.query(`select ${sql.database} as value`);
      expect([...seen, value]).toEqual([first, primary, second, first, primary]);
    });

    it('sends them to the primary in pool.transaction, and under a pin', async () => {
      const { sequelize, pool } = pooled(replicated(first));
      const where = () => select(sequelize, sql.database);
      const inTransaction = await pool.transaction(where);
      const pin = await pool.leasehold.pin();
      const pinned = await where().finally(() => pin.release());
      expect([inTransaction, pinned, await where()]).toEqual([primary, primary, first]);
    });

    it("takes the primary's own settings, and names a replica's role in its errors", async () => {
      useVirtualTime();
      const replication = { write: { database: second }, read: { database: first } };
      const { sequelize } = pooled({ replication, pool: { max: 1, acquire: 100 } });
      expect(await select(sequelize, sql.database, { useMaster: true })).toBe(second);
      const { error } = await sequelize.transaction({ readOnly: true }, () =>
        runUntilSettled(select(sequelize, 7)),
      );
      expect(error.message).toContain('role "reading"');
    });

    it("closes the replicas' connections too", async () => {
      const { sequelize } = pooled(replicated(first));
      const sockets = [];
      sequelize.afterConnect((client) => void sockets.push((client.connection ?? client).stream));
      await Promise.all([idOf(sequelize), idOf(sequelize, { useMaster: true })]);
      await sequelize.close();
      expect(sockets.map(({ writable }) => writable)).toEqual([false, false]);
    });
  });

  describe('fails a caller', () => {
    it.each([
      ['ECONNREFUSED', 'SequelizeConnectionRefusedError'],
      ['ENOTFOUND', 'SequelizeHostNotFoundError'],
      ['EHOSTUNREACH', 'SequelizeHostNotReachableError'],
      ['EINVAL', 'SequelizeInvalidConnectionError'],
      ['EMFILE', 'SequelizeConnectionError'],
    ])("with Sequelize's error for %s", async (code, name) => {
      function stream() {
        const socket = Object.assign(new Socket(), { connect: () => socket });
        setImmediate(() => socket.destroy(Object.assign(new Error('No way through.'), { code })));
        return socket;
      }
      const seen = await onBothPools({ dialectOptions: { stream } }, async (sequelize) => {
        const error = await failureOf(sequelize.authenticate());
        return [error.name, error.parent.code];
      });
      expect(seen).toEqual([name, code]);
    });

    it("with Sequelize's error for a wrong password", async () => {
      const options = {
        hooks: { beforeConnect: (config) => void (config.password = 'wrong') },
        dialectOptions: kind.toSendPassword,
      };
      const { sequelize } = pooled(options);
      expect((await failureOf(sequelize.authenticate())).name).toBe(kind.wrongPassword);
    });

    it("with a refusal of Leasehold's own as it is", async () => {
      const { sequelize, pool } = pooled();
      let queryLate;
      const work = () => (
        (queryLate = AsyncResource.bind(() => select(sequelize, 7))),
        Promise.reject(FAILURE)
      );
      await failureOf(pool.transaction(work));
      expect((await failureOf(queryLate())).code).toBe('LEASEHOLD_TRANSACTION_ROLLED_BACK');
    });
  });

  describe('refuses', () => {
    const refusalOf = (given) => {
      try {
        return sequelizePool(given);
      } catch (error) {
        return [error.constructor, error.message];
      }
    };
    const unused = () => new Sequelize(url());
    const ONCE = [UsageError, 'Call sequelizePool once, and before the first query of that Sequelize.'];

    it.each([undefined, null, {}, Object.create(null), Sequelize])('what is no instance (%#)', (given) => {
      expect(refusalOf(given)).toEqual([
        ConfigError,
        'sequelizePool takes an instance of Sequelize: give it new Sequelize(…).',
      ]);
    });

    it.each(['5.22.5', '7.0.0-alpha.48', '60.6.0'])('Sequelize %s', (version) => {
      const given = {
        constructor: { version },
        get connectionManager() {
          throw new Error('It has moved.');
        },
      };
      expect(refusalOf(given)).toEqual([
        ConfigError,
        `sequelizePool works with Sequelize 6, and this is Sequelize ${version}.`,
      ]);
    });

    const NO_ENTRY = 'There is one for "postgres", and one for "mysql", which serves MariaDB too.';
    it.each([
      dialect === 'mysql'
        ? ['postgres', 'Import the one from leasehold/pg.']
        : ['mysql', 'Import the one from leasehold/mysql2.'],
      ['mariadb', NO_ENTRY],
      [undefined, NO_ENTRY],
    ])('the dialect %s', (other, advice) => {
      expect(refusalOf(Object.assign(unused(), { options: other && { dialect: other } }))).toEqual([
        ConfigError,
        `This sequelizePool is for the dialect "${dialect}", and not "${other}". ${advice}`,
      ]);
    });

    it.each([
      'connectionManager',
      ...['config', 'config.pool', 'pool', ...kind.parserMembers].map((path) => `connectionManager.${path}`),
      ...['acquire', 'release', 'destroy', 'drain', 'destroyAllNow'].map(
        (name) => `connectionManager.pool.${name}`,
      ),
    ])('an instance without %s', (path) => {
      const sequelize = unused();
      const names = path.split('.');
      const last = names.pop();
      names.reduce((holder, name) => holder[name], sequelize)[last] = undefined;
      expect(refusalOf(sequelize)).toEqual([
        ConfigError,
        `The connection manager of Sequelize ${Sequelize.version} is not as sequelizePool expects. ` +
          'It is tested with 6.37: install that, or leave Sequelize its own pool.',
      ]);
    });

    it('a second call', () => expect(refusalOf(pooled().sequelize)).toEqual(ONCE));

    it.each([
      ['its one server', false, false],
      ['its primary', true, true],
      ['a replica', true, false],
    ])('an instance that has queried %s', async (_, hasReplica, useMaster) => {
      const sequelize = plain({ replication: hasReplica && { write: {}, read: [{}] } });
      await select(sequelize, 7, { useMaster });
      expect(refusalOf(sequelize)).toEqual(ONCE);
    });
  });
}
