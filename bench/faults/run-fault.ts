// Runs one fault on one pool, in a process of its own: some faults end that process.
import { once } from 'node:events';
import { Socket } from 'node:net';
import pg from 'pg';
import { startTcpProxy } from '../../test/support/tcp-proxy.js';
import { entrants } from './entrants.js';
import { faults } from './faults.js';

const [{ fault, poolName, server }] = await once(process, 'message');

const sockets = { opened: 0 };
const { connect } = Socket.prototype;
Socket.prototype.connect = function (...args) {
  sockets.opened++;
  return connect.apply(this, args);
};

// Before the pool is loaded: Leasehold takes a clock that is replaced later for a test's.
let frozenMs = 0;
const { now } = Date;
Date.now = () => now() + frozenMs;

const observation = await faults[fault]({
  ...(await entrants[poolName](server)),
  server,
  sockets,
  async admin(text, values) {
    const client = new pg.Client(server);
    await client.connect();
    return (await client.query(text, values).finally(() => client.end())).rows;
  },
  firewall: () => startTcpProxy(server.port),
  async outage(downMs) {
    process.send!({ downMs });
    await once(process, 'message');
  },
  freeze: (ms) => void (frozenMs += ms),
});
process.send!({ observation }, () => process.exit());
