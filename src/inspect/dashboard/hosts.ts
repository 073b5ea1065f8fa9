import type { IncomingMessage } from 'node:http';
import { isIPv6 } from 'node:net';

const LOOPBACK = ['localhost', '127.0.0.1', '[::1]'];
const HOST_HEADER = /^(\[[\da-f:.]+\]|[\w.-]+)(?::\d+)?$/i;

/** A name or an address as a URL writes it. */
export function inUrl(host: string): string {
  const plain = host.replace(/^::ffff:(?=\d+\.)/i, '').toLowerCase();
  return isIPv6(plain) ? `[${plain}]` : plain;
}

/** The host of a Host header without its port, if it is well-formed. */
export function hostnameOf(header: string): string | undefined {
  return HOST_HEADER.exec(header)?.[1]?.toLowerCase();
}

/**
 * A page elsewhere can point its own name at this address (DNS rebinding), but cannot forge the Host header.
 * The port is not compared, because a tunnel or a container's mapping changes it.
 */
export function isForUs({ headers, socket }: IncomingMessage, names: readonly string[]): boolean {
  const hostname = hostnameOf(headers.host ?? '');
  return (
    hostname !== undefined && [...LOOPBACK, ...names, inUrl(socket.localAddress ?? '')].includes(hostname)
  );
}
