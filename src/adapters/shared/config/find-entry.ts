import { unescape } from 'node:querystring';
import { assertOneEntry, assertRendered, pairsOf } from '../../../rails/sources.js';
import * as is from '../../../runtime/checks.js';
import { checkUrl, partsOf, unwrapUrl, withoutQueryKeys } from './pasted-url.js';
import type { Plan } from './plan.js';
import { Entry, isAboutTls, pairsInQuery } from './rails-entry.js';
import type { Spelling } from './spelling.js';

type Pairs = [string, unknown][];

/** An entry in the driver's terms. */
export interface Translation<Options> {
  readonly options: Options;
  /** Called for each connect, with `options` and the driver's own keys. It reads certificates, which get renewed. */
  plan(options: Options): Promise<Plan<Options>>;
}

/** How one driver is told where to connect, in its own words or in those of Rails. */
export interface Dialect<Options> {
  readonly spelling: Spelling;
  /** Keys of Rails that the driver does not have. Any of them has the options read as an entry. */
  readonly railsKeys: readonly string[];
  /** Those that count in the query of the driver's own URL too. */
  readonly railsKeysInUrl: readonly string[];
  /** Reads what it can honour, and refuses what it must. */
  translate(entry: Entry): Translation<Options>;
  /**
   * The last step before each connect, for an entry and for the driver's own options alike. It adds what the driver
   * would pass over. `warn` takes a sentence without its full stop, and says each once.
   */
  complete?(options: Options, warn: (sentence: string) => void): Promise<Options>;
}

const textOf = (url: unknown): unknown => (url instanceof URL ? url.href : url);

/** The keys that Rails makes of an entry's `url`. */
function pairsInUrl(given: unknown, spelling: Spelling): Pairs {
  const label = `${spelling.caller}: url`;
  if (typeof given !== 'string') throw is.invalid(label, 'a database URL', given);
  assertRendered(given, label);
  const url = unwrapUrl(given);
  checkUrl(url, 'url', spelling);
  const { scheme: adapter, authority, path, query } = partsOf(url);
  const [, username, password, host, port] = /^(?:([^:]*)(?::(.*))?@)?(.*?)(?::(\d*))?$/s.exec(authority)!;
  const parts = {
    adapter,
    username,
    password,
    host: host!.replace(/^\[(.*)\]$/, '$1'),
    port,
    database: path.slice(1),
  };
  return [
    ...Object.entries(parts).map(([key, part]): Pairs[0] => [key, part && unescape(part)]),
    ...pairsInQuery(query),
  ];
}

/** Takes Rails' keys out of the driver's URL. Gives them, and the URL that is left. */
function liftedFrom(given: unknown, { spelling, railsKeysInUrl }: Dialect<unknown>): Pairs {
  if (typeof given !== 'string') return [];
  const url = unwrapUrl(given);
  const { query } = partsOf(url);
  const isLifted = (pair: string): boolean => railsKeysInUrl.includes(pair.split('=')[0]!);
  const pairs = query.split('&');
  if (!pairs.some(isLifted)) return [];
  const left = withoutQueryKeys(url, railsKeysInUrl);
  return [...pairsInQuery(pairs.filter(isLifted).join('&')), [spelling.urlKey, left]];
}

/** Undefined for options that are the driver's alone. */
export function findEntry(
  given: Readonly<Record<string, unknown>>,
  dialect: Dialect<unknown>,
): Entry | undefined {
  const { spelling, railsKeys } = dialect;
  // pg.Pool hides the password among its options.
  const keys = new Map(pairsOf('password' in given ? { ...given, password: given.password } : given));
  if (!spelling.keys.some((key) => keys.has(key))) assertOneEntry(keys, spelling.caller);

  const ownUrl = textOf(keys.get(spelling.urlKey));
  const railsUrl = ownUrl ? undefined : textOf(keys.get('url'));
  const hasUrl = Boolean(typeof railsUrl === 'string' ? railsUrl.trim() : railsUrl);
  const lifted = liftedFrom(ownUrl, dialect);
  const isWhole = hasUrl || typeof keys.get('adapter') === 'string';
  const isRails = (key: string): boolean =>
    railsKeys.includes(key) || (isAboutTls(key) && !spelling.keys.includes(key));
  const hasRailsKey = '<<' in given || [...keys].some(([key, value]) => value !== undefined && isRails(key));
  if (!isWhole && !hasRailsKey && lifted.length === 0) return undefined;

  if (ownUrl) keys.set(spelling.urlKey, ownUrl);
  else keys.delete('url');
  return new Entry(spelling, [...keys, ...(hasUrl ? pairsInUrl(railsUrl, spelling) : lifted)], isWhole);
}
