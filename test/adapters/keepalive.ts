import { existsSync, readFileSync } from 'node:fs';

export const CAN_SEE_KEEPALIVE = existsSync('/proc/net/tcp');

/** For each open IPv4 socket to a port, the seconds until the kernel probes it, or undefined if it never will. */
export function secondsToProbe(port) {
  const remote = `:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  return readFileSync('/proc/net/tcp', 'utf8')
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , to, state]) => to?.endsWith(remote) && state === '01')
    .map(([, , , , , timer]) => (timer.startsWith('02') ? parseInt(timer.slice(3), 16) / 100 : undefined));
}
