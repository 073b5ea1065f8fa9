import type { Duplex } from 'node:stream';

/** Calls that leave the conversation with the server as it was. */
export const HARMLESS_ON_SOCKET = /^(ref|unref|address|listenerCount|eventNames|(get|set|is)[A-Z]\w*)$/;

/** How long a socket may be silent before TCP keepalive sends its first probe, unless the user has chosen. */
export const KEEPALIVE_DELAY_MS = 30_000;

/** How long a server gets to answer a goodbye. A silent one never does. */
const GOODBYE_MS = 250;

/** Says goodbye, so that the server logs no aborted connection, and resolves once the socket is closed. */
export function closeSocket(socket: Duplex, sayGoodbye: () => void): Promise<void> {
  if (socket.closed) return Promise.resolve();
  return new Promise((resolve) => {
    const timer = setTimeout(() => socket.destroy(), GOODBYE_MS);
    socket.once('close', () => {
      clearTimeout(timer);
      resolve();
    });
    try {
      sayGoodbye();
    } catch {
      socket.destroy();
    }
  });
}

/** Runs a connect, and calls `abandon` if it fails or the pool gives up on it. */
export async function connectOrAbandon<T>(
  signal: AbortSignal,
  abandon: () => void,
  connect: () => Promise<T>,
): Promise<T> {
  let onAbort = abandon;
  try {
    signal.throwIfAborted();
    // Not every driver settles a connect whose socket was destroyed.
    return await new Promise<T>((resolve, reject) => {
      onAbort = () => reject(signal.reason);
      signal.addEventListener('abort', onAbort);
      connect().then(resolve, reject);
    });
  } catch (error) {
    abandon();
    throw error;
  } finally {
    signal.removeEventListener('abort', onAbort);
  }
}
