// Runs one fault on one pool, in a process of its own: some faults leave that process stuck.
import { once } from 'node:events';
import { startTcpProxy } from '../../../test/support/tcp-proxy.js';
import { faults } from './faults.js';

const [{ fault, poolName, server }] = await once(process, 'message');
const { createPool } = await import(
  poolName === 'mysql2' ? 'mysql2/promise' : '../../../src/integrations/mysql2-pool/promise.js'
);

const observation = await faults[fault]({
  open: (options) => createPool({ ...server, ...options }),
  firewall: () => startTcpProxy(server.port),
  async outage(downMs) {
    process.send!({ downMs });
    await once(process, 'message');
  },
});
process.send!({ observation }, () => process.exit());
