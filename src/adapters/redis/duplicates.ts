import { createClientPool, type RedisClientOptions, type RedisPoolOptions } from 'redis';
import type { Client } from './driver.js';

/** A client made from a pooled one is its maker's, so it gets the user's options, and not the pool's. */
export function passOnOptions(client: Client, options: RedisClientOptions): void {
  const { disableOfflineQueue, maintNotifications } = options;
  // The driver writes a URL's parts into `socket`.
  const asGiven = (): RedisClientOptions => ({
    disableOfflineQueue,
    maintNotifications,
    socket: { ...options.socket },
  });
  const { duplicate } = client;
  Object.assign(client._self, {
    duplicate(this: Client, overrides?: object): unknown {
      return duplicate.call(this, { ...asGiven(), ...overrides });
    },
    createPool: (poolOptions?: Partial<RedisPoolOptions>): unknown =>
      createClientPool({ ...(client.options as RedisClientOptions), ...asGiven() }, poolOptions),
  });
}
