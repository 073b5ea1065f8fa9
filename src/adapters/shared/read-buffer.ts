import type { OnReadOpts, Socket } from 'node:net';
import { Duplex } from 'node:stream';

/** What Node itself reads at once. */
const READ_BYTES = 65_536;

/**
 * Node allocates 64 kB for each read of a socket, which is a twentieth of what a short query costs. This socket reads
 * into one buffer, and hands on a copy, since drivers keep what they are given. TLS would take over its reading.
 */
export function withOneReadBuffer(create: (onread: OnReadOpts) => Socket): Socket {
  const socket = create({
    buffer: Buffer.allocUnsafeSlow(READ_BYTES),
    callback(length, bytes) {
      const copy = Buffer.allocUnsafe(length);
      (bytes as Buffer).copy(copy, 0, 0, length);
      if (!socket.readableFlowing || socket.readableLength > 0) return socket.push(copy);
      // All that `push` would add is a tick in which to ask for more.
      socket.emit('data', copy);
      return true;
    },
  });
  // A socket's own three would now stop and start its reading, where only the fill of its buffer should.
  const { pause, resume, read } = Duplex.prototype as Record<keyof Duplex, unknown>;
  return Object.assign(socket, { pause, resume, read });
}

/** Other runtimes take `onread` too, but Bun then reads on without limit. Node 20 has no `navigator`. */
export function isNode(): boolean {
  const { navigator } = globalThis as { navigator?: { userAgent?: string } };
  return (navigator?.userAgent ?? 'Node.js').startsWith('Node.js');
}
