import type { Cache } from './driver.js';
import { sessionOf } from './session.js';

const guarded = new WeakSet<Cache>();

/** Has a connection neither read nor fill the cache while it is not as `onConnect` left it. */
export function guardCache(cache: Cache | undefined): void {
  if (cache === undefined || guarded.has(cache)) return;
  guarded.add(cache);
  const handleCache = cache.handleCache.bind(cache);
  cache.handleCache = (...args) => {
    const [client, parser, send, transform, typeMapping] = args;
    if (sessionOf(client)?.mayUseCache !== false) return handleCache(...args);
    return send().then((reply) => (transform ? transform(reply, parser.preserve, typeMapping) : reply));
  };
}
