import { expect, test } from 'vitest';
import { runScript } from './command.js';

test.each([
  ['what is installed', false],
  ['a machine with only Node', true],
])(
  'on %s, the shop takes whole orders or none, never oversells, and cleans up at Ctrl-C',
  async (_, hasOnlyNode) => {
    const service = runScript('example', { hasOnlyNode });
    const address = await service.printed(/http:[\d/.:]+\d(?=\. )/);
    const get = async (path, headers = {}) => (await fetch(address + path, { headers })).json();
    const post = async (body) => {
      const headers = { 'content-type': 'application/json' };
      return (await fetch(`${address}/orders`, { method: 'POST', headers, body })).status;
    };
    const items = ['coffee', 'tea'].map((product) => ({ product, quantity: 1 }));

    const orders = Array.from({ length: 20 }, (_, index) => (index % 2 ? items : items.toReversed()));
    const statuses = await Promise.all(orders.map((order) => post(JSON.stringify(order))));
    expect(statuses.toSorted()).toEqual([...Array(5).fill(201), ...Array(15).fill(409)]);
    for (const bad of ['{', '[]', '[null]', '[{"product":"tea","quantity":-1}]'])
      expect(await post(bad)).toBe(400);

    expect(await get('/orders')).toHaveLength(5);
    expect(await get('/products')).toEqual([
      { name: 'coffee', stock: 5 },
      { name: 'tea', stock: 0 },
    ]);
    await expect.poll(() => service.output.match(/Sent the receipt/g)).toHaveLength(5);
    expect([(await fetch(`${address}/livez`)).status, (await fetch(`${address}/readyz`)).status]).toEqual([
      200, 200,
    ]);
    expect((await fetch(`${address}/orders`, { headers: { 'x-tenant': 'nobody' } })).status).toBe(404);
    await expect
      .poll(() => get('/pool'), { timeout: 20_000 })
      .toMatchObject({ role: 'reading', busy: 0, waiting: 0 });
    const [cookie] = (await fetch(`${address}/orders`, { method: 'POST' })).headers.getSetCookie();
    expect(cookie).toMatch(/^leasehold_wrote_at=/);
    // A second ahead, so that a slow machine cannot outlast it.
    const headers = { cookie: `leasehold_wrote_at=${Date.now() + 1000}` };
    expect(await (await fetch(`${address}/pool`, { headers })).json()).toMatchObject({
      role: 'writing',
      busy: 0,
    });

    expect(service.serverFolders()).toHaveLength(1);
    service.pressCtrlC();
    expect(await service.exitCode, service.output).toBe(130);
    expect(service.serverFolders()).toEqual([]);
  },
);
