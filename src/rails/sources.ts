import * as is from '../runtime/checks.js';
import { ConfigError } from '../runtime/errors.js';

/** The keys of an entry, or of a URL's query. A blank value is left out, and YAML's null is kept. */
export type Source = ReadonlyMap<string, unknown>;

const AN_ENTRY = 'one entry of a parsed database.yml, or a database URL';
const SIGNS_OF_AN_ENTRY = ['adapter', 'database', 'url', 'host', 'pool', 'max_connections', '<<'];

export function isMapping(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

export function withoutBlanks(pairs: Iterable<[string, unknown]>): Source {
  const isBlank = (value: unknown): boolean =>
    value === undefined || (typeof value === 'string' && value.trim() === '');
  return new Map([...pairs].filter(([, value]) => !isBlank(value)));
}

/** A YAML 1.2 parser leaves `<<: *default` as a key, and a Ruby symbol such as `:pool` keeps its colon. */
export function pairsOf(mapping: Record<string, unknown>): [string, unknown][] {
  const { '<<': merged, ...own } = mapping;
  const inherited = [merged].flat().filter(isMapping).reverse().flatMap(pairsOf);
  return [...inherited, ...Object.entries(own)].map(([key, value]) => [key.replace(/^:/, ''), value]);
}

/** A file has its entries two levels down at most. */
function holdsAnEntry(value: unknown, levels = 2): boolean {
  if (!isMapping(value) || levels === 0) return false;
  return pairsOf(value).some(
    ([key, inner]) => SIGNS_OF_AN_ENTRY.includes(key) || holdsAnEntry(inner, levels - 1),
  );
}

/** A whole file, or an environment with several databases, would silently give the defaults. */
export function assertOneEntry(entry: Source, caller: string): void {
  if (SIGNS_OF_AN_ENTRY.some((key) => entry.has(key))) return;
  const inner = [...entry.keys()].filter((key) => holdsAnEntry(entry.get(key)));
  if (inner.length === 0) return;
  const keys = inner.map((key) => JSON.stringify(key)).join(', ');
  throw new ConfigError(`${caller} takes one entry, but got several. Pass what is under one of ${keys}.`);
}

export function assertRendered(value: unknown, key: string): void {
  if (typeof value !== 'string' || !/<%.*%>/s.test(value)) return;
  throw new ConfigError(
    `${key} holds ERB (<%= … %>), which only Ruby can run. Render database.yml before parsing it, ` +
      `or replace ${key} in the entry.`,
  );
}

/** Not by `new URL`, which refuses some that drivers take, such as those with several hosts or none. */
function queryOf(url: unknown, key: string, expected: string): Source {
  assertRendered(url, key);
  const text = url instanceof URL ? url.href : url;
  if (typeof text !== 'string' || !/^[a-z][\w+.-]*:\S[^\n]*$/i.test(text.trim())) {
    throw is.invalid(key, expected, url);
  }
  const query = /\?([^#]*)/.exec(text)?.[1] ?? '';
  return withoutBlanks(new URLSearchParams(query.replaceAll('?', '&')));
}

/** Where the keys are found, with the one that wins first: as in Rails, a URL overrides its entry. */
export function sourcesOf(input: unknown): Source[] {
  if (!isMapping(input)) return [queryOf(input, 'The argument of fromRailsConfig', AN_ENTRY)];
  const entry = withoutBlanks(pairsOf(input));
  assertOneEntry(entry, 'fromRailsConfig');
  const url = entry.get('url') ?? undefined;
  return url === undefined ? [entry] : [queryOf(url, 'url', 'a database URL'), entry];
}

/** By the URL's scheme, or else by the entry's `adapter`. */
export function isForMysql(input: unknown): boolean {
  const entry = isMapping(input) ? new Map(pairsOf(input)) : new Map([['url', input]]);
  return /^\s*(jdbc:?)?(mysql|trilogy|mariadb)/i.test(String(entry.get('url') || entry.get('adapter')));
}
