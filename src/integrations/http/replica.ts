import type { Registry } from '../../rails/registry.js';
import { routesOf } from '../../rails/routes.js';
import * as is from '../../runtime/checks.js';
import type { Numeric } from '../../runtime/config.js';

/** Sends GET and HEAD to the `reading` role, as Rails' database selector does, and all else to `writing`. */
export interface ReadFromReplicaOptions<Request> {
  /** From `createRegistry`. Within a request, its `get()` gives the pool of the request's role. */
  registry: Pick<Registry, 'connectedTo'>;
  /** How long after a write its client goes on reading from the `writing` role. Default 2000. */
  delayMs?: Numeric;
  /** Tells apart the clients that keep no cookies. Their writes are remembered by this process alone. */
  client?: ((request: Request) => string | undefined) | undefined;
}

/** The role of one request. */
export interface Route {
  run<T>(work: () => T): T;
  /** Called as the head of the response goes out. Gives the cookie to add to it, if any. */
  answered(): string | undefined;
}

/** What every kind of request has. */
export interface RequestHead {
  readonly method: string | undefined;
  readonly cookies: string | null | undefined;
}

const COOKIE = 'leasehold_wrote_at';
const IN_COOKIES = new RegExp(`(?:^|[;,])\\s*${COOKIE}=(\\d+)`);

const CHECKS = {
  registry(value: unknown, key: string): Registry {
    if (!routesOf(value)) throw is.invalid(key, 'a registry from createRegistry()', value);
    return value as Registry;
  },
  delayMs(value: unknown, key: string): number {
    const delayMs = is.duration(value, key);
    if (delayMs === Infinity) throw is.invalid(key, 'a finite number of milliseconds', value);
    return delayMs;
  },
  client: is.callable<unknown>,
};

/** Picks the role of each request, and remembers who has just written. */
export class RoleSelector<Request> {
  readonly #registry: Registry;
  readonly #delayMs: number;
  readonly #clientOf: ReadFromReplicaOptions<Request>['client'];
  /** When each client last wrote, oldest first. */
  readonly #wroteAt = new Map<string, number>();

  constructor(options: unknown, key: string) {
    if (routesOf(options)) throw is.invalid(key, 'an object such as { registry }', options);
    const { registry, delayMs = 2000, client } = is.checkOptions(key, options, CHECKS);
    this.#registry = CHECKS.registry(registry, `${key}.registry`);
    this.#delayMs = delayMs;
    this.#clientOf = client as ReadFromReplicaOptions<Request>['client'];
  }

  route(request: Request, { method, cookies }: RequestHead): Route {
    const given: unknown = this.#clientOf?.(request);
    const client = typeof given === 'string' && given !== '' ? given : undefined;
    const isRead = /^(GET|HEAD)$/.test(method ?? '');
    const times = [Number(IN_COOKIES.exec(cookies ?? '')?.[1]), client && this.#wroteAt.get(client)];
    const role = isRead && !times.some((time) => this.#isRecent(Number(time))) ? 'reading' : 'writing';
    return {
      run: (work) => this.#registry.connectedTo({ role, preventWrites: isRead }, work),
      answered: () => (isRead || this.#delayMs === 0 ? undefined : this.#noteWrite(client)),
    };
  }

  /** Another server's clock may be ahead of this one's. */
  #isRecent(time: number): boolean {
    return Math.abs(Date.now() - time) < this.#delayMs;
  }

  #noteWrite(client: string | undefined): string {
    const now = Date.now();
    for (const [each, time] of this.#wroteAt) {
      if (this.#isRecent(time)) break;
      this.#wroteAt.delete(each);
    }
    if (client !== undefined) {
      this.#wroteAt.delete(client);
      this.#wroteAt.set(client, now);
    }
    // A second more, for clients that count a cookie's age in whole seconds.
    const seconds = Math.ceil(this.#delayMs / 1000) + 1;
    return `${COOKIE}=${now}; Max-Age=${seconds}; Path=/; HttpOnly; SameSite=Lax`;
  }
}
