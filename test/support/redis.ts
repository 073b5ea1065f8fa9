import { createRequire } from 'node:module';
import { join } from 'node:path';
import { createClient } from 'redis';
import { runServer, serverHome } from './server-process.js';

/**
 * A throwaway Redis that keeps its data over a restart. `url` logs in as `app`. `admin(...command)` runs as
 * the default user, on a connection that stays open so that it works at the connection limit too.
 */
export async function startRedis({ args = [] } = {}) {
  const home = serverHome('redis');
  const socketPath = join(home.folder, 'redis.sock');
  const server = await runServer('redis-server', {
    home,
    argsFor: (port) => [
      ...`--port ${port} --bind 127.0.0.1 --appendonly yes --appendfsync no`.split(' '),
      ...['--unixsocket', socketPath, '--dir', home.folder, '--save', '', '--requirepass', 'admin-secret'],
      ...'--user app on >app-secret ~* &* +@all'.split(' '),
      ...args,
    ],
    ready: /Ready to accept connections/i,
  });

  const connectAdmin = () =>
    createClient({
      // Both mean RESP2 without HELLO, which a test may have taken from the server.
      RESP: createRequire(import.meta.url)('redis/package.json').version.startsWith('5.') ? undefined : 2,
      password: 'admin-secret',
      socket: { path: socketPath, reconnectStrategy: false },
    })
      .on('error', () => {})
      .connect();
  let client = await connectAdmin();
  return {
    port: server.port,
    url: `redis://app:app-secret@127.0.0.1:${server.port}`,
    socketPath,
    admin: (...command) => client.sendCommand(command.map(String)),
    async restart() {
      await server.restart();
      client = await connectAdmin();
    },
    async stop() {
      client.destroy();
      await server.stop();
    },
  };
}
