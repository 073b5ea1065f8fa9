import { existsSync } from 'node:fs';
import { unescape } from 'node:querystring';
import { pairsOf } from '../../../rails/sources.js';
import { ConfigError } from '../../../runtime/errors.js';
import { checkUrl, partsOf, unwrapUrl } from '../../shared/config/pasted-url.js';
import { rubyNumber } from '../../shared/config/rails-entry.js';
import { withCleanUrl, type Given } from '../../shared/config/source.js';
import { withKeys } from '../../shared/config/with-keys.js';
import { spelling } from './spelling.js';

const TARGETS = ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'] as const;
const BALANCING = ['disable', 'random'] as const;

export type Target = (typeof TARGETS)[number];

/** libpq's options for choosing among servers, which pg does not have. */
export interface HostOptions {
  /** The kind of server that will do, of those that `host` or the URL lists. By default `'any'`. */
  target_session_attrs?:
    'any' | 'read-write' | 'read-only' | 'primary' | 'standby' | 'prefer-standby' | undefined;
  /** `'random'` tries the hosts in random order. By default they are tried as they are listed. */
  load_balance_hosts?: 'disable' | 'random' | undefined;
}

export interface Host {
  /** For messages. */
  readonly label: string;
  /** The options as they were given, for this host alone. */
  readonly given: Given;
}

export interface HostList {
  readonly hosts: readonly Host[];
  readonly target: Target;
  readonly isRandom: boolean;
}

interface Place {
  readonly host: string;
  readonly hostaddr: string;
  readonly port: string;
}

const isText = (value: unknown): value is string | number | string[] =>
  ['string', 'number'].includes(typeof value) || Array.isArray(value);

/** The hosts and the ports of `user@a:1,[::1]:2`, each with commas between. */
function placesIn(authority: string): [string, string][] {
  const places = authority.slice(authority.lastIndexOf('@') + 1).split(',');
  const parts = places.map((place) => /^(?:\[(.*)\]|([^:]*))(?::(.*))?$/s.exec(place)!);
  const ports = parts.map((part) => part[3] ?? '');
  return [
    ['host', parts.map((part) => unescape(part[1] ?? part[2]!)).join()],
    ['port', ports.some(Boolean) ? ports.join() : ''],
  ];
}

/** The same URL for one host. In the query, pg takes any kind of host as it is. */
function urlFor(url: string, { host, hostaddr, port }: Place): string {
  const { scheme = 'postgres', authority, path, query } = partsOf(url);
  const login = authority.slice(0, authority.lastIndexOf('@') + 1);
  const kept = query.split('&').filter((pair) => pair && !/^(host|hostaddr|port)=/.test(pair));
  const place = [`host=${host.replace(/[%&#+]/g, encodeURIComponent)}`, `port=${port}`];
  if (hostaddr) place.push(`hostaddr=${hostaddr.replace(/[%&#+]/g, encodeURIComponent)}`);
  return `${scheme}://${login}localhost${path}?${[...kept, ...place].join('&')}`;
}

/** Reads libpq's settings from a URL, else from the options beside it, else from the environment. */
class Settings {
  readonly #given: Given;
  readonly #urlKey: string;
  readonly #url: string | undefined;
  readonly #values: Map<string, unknown>;

  constructor(options: Given) {
    const keys = new Map(pairsOf(options));
    const isRailsUrl = !keys.get('connectionString') && Boolean(keys.get('url'));
    this.#given = isRailsUrl ? options : withCleanUrl(options, spelling);
    this.#urlKey = isRailsUrl ? 'url' : 'connectionString';
    const url = isRailsUrl ? keys.get('url') : this.#given.connectionString;
    this.#url = url instanceof URL ? url.href : typeof url === 'string' ? unwrapUrl(url) : undefined;
    const { authority, query, path } = partsOf(this.#url ?? '');
    // pg lets its URL override these two even where it names none. A URL that is a path names a socket.
    if (this.#url && !isRailsUrl) for (const key of ['host', 'port']) keys.delete(key);
    const socket: [string, string][] = /^(socket:)?\//.test(this.#url ?? '') ? [['host', path]] : [];
    const pairs = [...keys, ...placesIn(authority), ...socket, ...new URLSearchParams(query)];
    this.#values = new Map(pairs.filter(([, value]) => (value ?? '') !== ''));
  }

  /** A password with an unescaped `/` would pass for a list of hosts. */
  checkUrl(): void {
    if (this.#url) checkUrl(this.#url, this.#urlKey, spelling);
  }

  list(key: string, variable?: string): string[] {
    const value = rubyNumber(this.#values.get(key)) ?? (variable && process.env[variable]);
    const text = isText(value) ? String(value) : '';
    const isFolder = text.startsWith('/') && text.includes(',') && existsSync(text);
    return isFolder ? [text] : text.split(',').map((each) => each.trim());
  }

  choice<T extends string>(key: string, variable: string, choices: readonly T[]): T {
    const value = this.#values.get(key) ?? (process.env[variable] || choices[0]);
    if (choices.includes(value as T)) return value as T;
    const shown = typeof value === 'string' && /^[\w-]{1,20}$/.test(value) ? `, not "${value}"` : '';
    const name = this.#values.has(key) ? key : variable;
    throw new ConfigError(`pgAdapter: ${name} must be one of ${choices.join(', ')}${shown}.`);
  }

  /** One for each host. As in libpq, a single port is for all of them. */
  get places(): Place[] {
    const [hosts, addresses, ports] = [
      this.list('host', 'PGHOST'),
      this.list('hostaddr'),
      this.list('port', 'PGPORT'),
    ];
    return Array.from({ length: Math.max(hosts.length, addresses.length) }, (_, index) => {
      const [name, hostaddr = ''] = [hosts[index], addresses[index]];
      // As in libpq, an address overrides a Unix socket.
      const host = (hostaddr && name?.startsWith('/') ? '' : name) || hostaddr || 'localhost';
      return { host, hostaddr, port: ports[ports.length === 1 ? 0 : index] || '5432' };
    });
  }

  optionsFor(place: Place): Given {
    if (this.#url) {
      return withKeys(this.#given, {
        [this.#urlKey]: urlFor(this.#url, place),
        port: undefined,
        hostaddr: undefined,
      });
    }
    return withKeys(this.#given, {
      host: place.host,
      port: Number(place.port),
      hostaddr: place.hostaddr || undefined,
    });
  }
}

function checkPlaces(settings: Settings): void {
  const { places } = settings;
  for (const key of ['host', 'hostaddr', 'port']) {
    const items = settings.list(key, key === 'port' ? 'PGPORT' : undefined);
    if (items.length === places.length || (items.length === 1 && (key === 'port' || !items[0]))) continue;
    throw new ConfigError(
      `pgAdapter: there are ${places.length} hosts, but ${key} lists ${items.length}. Give one for each host.`,
    );
  }
  if (places.some(({ port }) => !/^\d+$/.test(port) || Number(port) < 1 || Number(port) > 65535)) {
    throw new ConfigError('pgAdapter: each port must be a number from 1 to 65535, as in a:5432,b:5432.');
  }
}

/** The options for the first host. They stand for all when an adapter checks its argument. */
export function forFirstHost(options: Given): Given {
  const settings = new Settings(options);
  const { places } = settings;
  return places.length === 1 ? options : settings.optionsFor({ ...places[0]!, port: '5432' });
}

/** Undefined if there is nothing to choose: one host, of any kind, reached by its name. */
export function hostListOf(options: Given): HostList | undefined {
  const settings = new Settings(options);
  const target = settings.choice('target_session_attrs', 'PGTARGETSESSIONATTRS', TARGETS);
  const isRandom = settings.choice('load_balance_hosts', 'PGLOADBALANCEHOSTS', BALANCING) === 'random';
  const { places } = settings;
  const isAsGiven = places.length === 1 && !places[0]!.hostaddr;
  if (isAsGiven && target === 'any' && !isRandom) return undefined;
  settings.checkUrl();
  if (places.length > 1) checkPlaces(settings);
  const hosts = places.map((place) => ({
    label: `${place.host}:${place.port}`,
    given: isAsGiven ? options : settings.optionsFor(place),
  }));
  return { hosts, target, isRandom };
}
