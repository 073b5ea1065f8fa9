import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { server } from './setup.js';

const asItIs = (text) => text;

/**
 * Stands before the file's server, to bring about answers that it seldom gives. Each function gets the bytes of one
 * read as a string, and must keep its length. Gives pg's options, and all that clients have sent.
 */
export async function rewriting({ requests = asItIs, answers = asItIs } = {}) {
  const [sockets, sent] = [[], []];
  const proxy = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port: server.port, host: '127.0.0.1', noDelay: true });
    const relay = (from, to, rewrite) =>
      from
        .on('data', (bytes) => to.write(rewrite(bytes.toString('latin1')), 'latin1'))
        .on('error', () => {})
        .on('close', () => to.end());
    sockets.push(client, upstream);
    relay(client, upstream, (text) => (sent.push(text), requests(text)));
    relay(upstream, client, answers);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void (sockets.forEach((each) => each.destroy()), proxy.close()));
  return { options: { ...server.options, port: proxy.address().port }, sent };
}

export const swap = (old, replacement) => (text) => text.replaceAll(old, replacement.padEnd(old.length));

/** As a pooler does, it tells each client a process id that no backend has. */
export function withOwnProcessId(text) {
  const header = 'K\0\0\0\x0c';
  const at = text.indexOf(header) + header.length;
  return at < header.length ? text : `${text.slice(0, at)}\x7f${text.slice(at + 1)}`;
}
