import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { withOneReadBuffer } from '../../../src/adapters/shared/read-buffer.js';

/** Both ends of a connection on loopback. */
async function pair() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  const near = withOneReadBuffer((onread) => connect({ host: '127.0.0.1', port, onread }));
  const [far] = await once(server, 'connection');
  far.on('error', () => {});
  onTestFinished(() => void [near.destroy(), far.destroy(), server.close()]);
  return { near, far };
}

function readSlowly(socket) {
  let next;
  const read = () => (socket.read(1), (next = setImmediate(read)));
  read();
  return () => clearImmediate(next);
}

describe('a socket with one read buffer', () => {
  it('never writes over what it has handed on', async () => {
    const { near, far } = await pair();
    const heard = [];
    for (const text of ['the first answer', 'second', 'x']) {
      far.write(text);
      heard.push(...(await once(near, 'data')));
    }
    expect(heard.map(String)).toEqual(['the first answer', 'second', 'x']);
  });

  it('gives every byte of a long answer, and then its end', async () => {
    const { near, far } = await pair();
    const sent = randomBytes(1_000_003);
    far.end(sent);
    expect(Buffer.concat(await near.toArray()).equals(sent)).toBe(true);
  });

  it('fills its buffer while it is paused, and hears of a reset, as any socket does', async () => {
    const { near, far } = await pair();
    far.write('first');
    await once(near, 'data');
    near.pause();
    far.write('second');
    await vi.waitFor(() => expect(near.readableLength).toBe(6));
    far.resetAndDestroy();
    expect(await once(near, 'error')).toMatchObject([{ code: 'ECONNRESET' }]);
  });

  it.each([
    ['is read a byte at a time', (near) => onTestFinished(readSlowly(near)), 'readable'],
    ['is paused', (near) => near.once('data', () => near.pause()), 'data'],
    ['is listened to and not read, as by a COPY', (near) => near.on('readable', () => {}), 'readable'],
  ])('leaves the rest with the server while it %s', async (_, hold, event) => {
    const { near, far } = await pair();
    const size = 64 * 2 ** 20;
    hold(near);
    far.write(Buffer.alloc(size));
    await once(near, event);
    for (let turn = 0; turn < 200; turn++) await new Promise(setImmediate);
    expect(near.bytesRead).toBeLessThan(2 ** 20);
    near.removeAllListeners('readable').resume();
    await vi.waitFor(() => expect(near.bytesRead).toBe(size), 10_000);
  });
});
