import { connect } from 'node:net';
import { onTestFinished, vi } from 'vitest';

/** Opens a connection with no pool around it. `broken` is what a pool would have been told. */
export async function openByHand(adapter, link = {}) {
  const broken = vi.fn();
  const db = await adapter.connect({ signal: new AbortController().signal, broken, ...link });
  adapter.established(db);
  onTestFinished(() => (vi.useRealTimers(), adapter.disconnect(db)));
  return { adapter, db, broken };
}

/**
 * A `stream` for mysql2 that notes in `sent` what each of its `sockets` has sent. `edit` may change that on its
 * way, and is given the text, the socket and the socket's place.
 */
export function tap(port, edit?) {
  const [sockets, sent] = [[], []];
  function stream() {
    const socket = connect({ port, host: '127.0.0.1', noDelay: true });
    const [place, write] = [sockets.push(socket) - 1, socket.write.bind(socket)];
    sent.push('');
    const tapped = (bytes, done) => {
      const given = bytes.toString('latin1');
      const text = edit?.(given, socket, place) ?? given;
      sent[place] += text;
      return write(Buffer.from(text, 'latin1'), done);
    };
    return socket.once('connect', () => (socket.write = tapped));
  }
  return { stream, sockets, sent };
}

/** Takes the deadline off a KILL, which a busy machine might miss. */
export function giveKillsTime() {
  const timeout = vi.spyOn(AbortSignal, 'timeout').mockReturnValue(new AbortController().signal);
  onTestFinished(() => timeout.mockRestore());
}

/** Lets the event loop go round until `isDone`, and leaves a virtual clock where it is. */
export async function turns(isDone = () => true) {
  while (!isDone()) await new Promise((resolve) => setImmediate(resolve));
  for (let turn = 0; turn < 3; turn++) await new Promise((resolve) => setImmediate(resolve));
}
