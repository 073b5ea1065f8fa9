import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const DELAY_MS = 1;

/** A proxy to the server at `url` that holds each chunk for a millisecond, each way. */
export async function startLatencyProxy(url) {
  const target = new URL(url);
  const relay = (from, to) =>
    from
      .on('data', (chunk) => setTimeout(() => to.write(chunk), DELAY_MS))
      .on('error', () => {})
      .on('close', () => to.destroy());
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: target.hostname, port: Number(target.port), noDelay: true });
    relay(client, upstream);
    relay(upstream, client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: Object.assign(new URL(url), { port: server.address().port }).href,
    stop: () => server.close(),
  };
}
