import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { server, useServer, valueOf } from '../adapters/pg/setup.js';

useServer('create table notes (note text)');

async function loadCopy() {
  vi.resetModules();
  return {
    ...(await import('../../src/index.js')),
    ...(await import('../../src/inspect/index.js')),
    ...(await import('../../src/adapters/pg/index.js')),
  };
}
const [first, second] = [await loadCopy(), await loadCopy()];

function open(copy, config = {}) {
  const pool = copy.createPool({ adapter: { connect: () => ({}), disconnect() {} }, ...config });
  onTestFinished(() => pool.close());
  return pool;
}

describe('with two copies of the package in a process', () => {
  it("an error is an instance of the other copy's class exactly where it is of its own", () => {
    const names = Object.keys(first).filter((name) => name.endsWith('Error'));
    expect(first.ConfigError).not.toBe(second.ConfigError);
    for (const made of names) {
      const error = new first[made]('released');
      const ancestors = names.filter((name) =>
        Object.prototype.isPrototypeOf.call(first[name].prototype, error),
      );
      expect(names.filter((name) => error instanceof second[name])).toEqual(ancestors);
    }
  });

  it("a user's subclass claims only its own errors", () => {
    class Mine extends first.ConfigError {}
    const values = [new Mine(), new second.ConfigError(), new Error(), null, 'text'];
    expect(values.map((value) => value instanceof Mine)).toEqual([true, false, false, false, false]);
    expect(values.map((value) => value instanceof second.ConfigError)).toEqual([
      true,
      true,
      false,
      false,
      false,
    ]);
  });

  it("an owner from one gives back its connections in the other's pool", async () => {
    const pool = open(first);
    await second.runAsOwner(async () => {
      expect(await pool.connection()).toBe(await pool.withConnection((connection) => connection));
      expect(pool.stat().busy).toBe(1);
    });
    expect(pool.stat()).toMatchObject({ busy: 0, idle: 1 });
  });

  it("an owner from one can be named in the other's checkout, and aborted", async () => {
    const [pool, controller, leaks] = [open(first), new AbortController(), []];
    const owner = second.createOwner({ signal: controller.signal });
    await pool.on('leak', (leak) => leaks.push(leak)).checkout({ owner });
    controller.abort();
    expect(leaks).toMatchObject([{ reason: 'owner-aborted', owner: owner.name }]);
    expect(first.createOwner().name).not.toBe(owner.name);
  });

  it("a transaction is all or nothing with the other's adapter, and across the other's blocks", async () => {
    const [pool, other] = [open(first, { adapter: second.pgAdapter(server.url) }), open(second)];
    const write = (note) =>
      other.withConnection(() => pool.proxy().query('insert into notes values ($1)', [note]));
    await pool.transaction(async (db) => {
      await write('kept');
      await expect(
        pool.transaction(() => write('undone').then(() => valueOf(db, 'select 1/0'))),
      ).rejects.toThrow();
    });
    await expect(
      pool.transaction(() => write('lost').then(() => Promise.reject(new Error('no')))),
    ).rejects.toThrow('no');
    expect(await server.query('select note from notes')).toEqual([{ note: 'kept' }]);
  });

  it("one's registry, dashboard and inspector take the other's pools", async () => {
    const [pool, registry, events] = [open(first, { name: 'shop' }), second.createRegistry(), []];
    expect(registry.establish(pool)).toBe(pool);
    const dashboards = [await first.startDashboard(registry), await second.startDashboard(pool)];
    const detach = second.attachInspector(pool, (event) => events.push(event.event?.type));
    await pool.withConnection(() => {});
    for (const dashboard of dashboards) {
      expect(await (await fetch(`${dashboard.url}report.json`)).text()).toContain('shop');
      await dashboard.close();
    }
    detach();
    expect(events).toContain('CHECKOUT');
  });

  it('one timer reaps the pools of both', async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const pools = [open(first, { idleTimeoutMs: 1000 }), open(second, { idleTimeoutMs: 1000 })];
    expect(vi.getTimerCount()).toBe(1);
    for (const pool of pools) await pool.withConnection(() => {});
    await vi.advanceTimersByTimeAsync(1000);
    expect(pools.map((pool) => pool.isConnected())).toEqual([false, false]);
  });
});
