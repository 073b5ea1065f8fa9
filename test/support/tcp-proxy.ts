import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** Stands between a pool and the server on a loopback port, to break the network in chosen ways. */
export async function startTcpProxy(targetPort, { host = '127.0.0.1' } = {}) {
  const links = new Set();
  let answering = true;
  let delayMs = 0;
  let bytesSent = 0;
  let accepted = 0;

  // Half-open sockets are allowed so that a silent link does not even answer a close.
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const upstream = answering ? connect({ port: targetPort, host: '127.0.0.1', noDelay: true }) : undefined;
    const link = { client, upstream, silent: !answering, stalled: false };
    links.add(link);
    accepted++;
    client.on('data', (chunk) => {
      bytesSent += chunk.length;
      if (link.silent) link.stalled = true;
      else upstream.write(chunk);
    });
    if (delayMs > 0) setTimeout(() => client.resume(), delayMs, client.pause());
    // The server does learn of a close, as it would in the end from TCP keepalive.
    client.on('end', () => upstream?.end());
    client.on('error', () => {});
    client.on('close', () => {
      upstream?.destroy();
      links.delete(link);
    });
    upstream?.on('data', (chunk) => (link.silent ? (link.stalled = true) : client.write(chunk)));
    upstream?.on('error', () => {});
    upstream?.on('close', () => link.silent || client.end());
  });
  await once(server.listen(0, host), 'listening');
  const { port } = server.address();

  const cut = () => links.forEach(({ client }) => client.resetAndDestroy());
  return {
    port,
    /** The same URL, through this proxy. */
    reroute: (url) =>
      Object.assign(new URL(url), { hostname: host.includes(':') ? `[${host}]` : host, port }).href,
    /** Bytes that clients have sent so far. */
    bytesSent: () => bytesSent,
    /** Sockets that clients have not closed. */
    openSockets: () => [...links].filter(({ client }) => !client.readableEnded).length,
    /** Sockets that have dropped a request or an answer, so that their client is waiting in vain. */
    stalledSockets: () => [...links].filter(({ stalled }) => stalled).length,
    /** Sockets that have been accepted so far. */
    accepted: () => accepted,
    /** The open sockets drop every byte from now on, as behind a firewall that forgot them. New ones work. */
    silence: () => links.forEach((link) => (link.silent = true)),
    /** New sockets are accepted and never answered. */
    stopAnswering: () => void (answering = false),
    /** New sockets work again. */
    answer: () => void (answering = true),
    /** What new sockets send reaches the server only after so long. */
    delayNew: (ms) => void (delayMs = ms),
    /** Resets the open sockets. */
    cut,
    async stop() {
      links.forEach(({ client }) => client.destroy());
      await once(server.close(), 'close');
    },
  };
}
