// Runs one fault on one pool, in a process of its own: some faults end that process.
import { once } from 'node:events';
import pg from 'pg';
import { startTcpProxy } from '../../test/support/tcp-proxy.js';
import { faults } from './faults.js';

const [{ fault, poolName, server }] = await once(process, 'message');
const { Pool } = poolName === 'pg.Pool' ? pg : await import('../../src/integrations/pg-pool/index.js');

const observation = await faults[fault]({
  open: (options) => new Pool({ ...server, ...options }),
  async admin(text, values) {
    const client = new pg.Client(server);
    await client.connect();
    await client.query(text, values).finally(() => client.end());
  },
  firewall: () => startTcpProxy(server.port),
  async outage(downMs) {
    process.send!({ downMs });
    await once(process, 'message');
  },
});
process.send!({ observation }, () => process.exit());
