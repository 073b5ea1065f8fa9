import { ConfigError } from '../../../runtime/errors.js';
import type { Spelling } from './spelling.js';

/** What comes along when a URL is copied from an env file, a shell, some code or a web page. */
const WRAPPINGS = [
  /^[\s\u200b]+(.*)$/s,
  /^(.*[^\s\u200b])[\s\u200b]+$/s,
  /^(?:export\s+|set\s+)?\w+\s*(?:=|:\s)\s*(\W?[\w+:]+:\/\/.*)$/s,
  /^(?:psql|redis-cli\s+-u)\s+(.*)$/s,
  /^(.*\S)\s+#[^@]*$/s,
  /^["'`“‘<](.*)["'`”’>][,;]?$/s,
];

/** Drivers take any scheme, such as `postgis:`, so only those known to be for something else are refused. */
const KINDS: [kind: string, schemes: RegExp, fix: string][] = [
  ['postgres', /^(postgres(ql)?|pg|postgis|cockroachdb)(\+|$)/, "Use pgAdapter from 'leasehold/pg' for it"],
  ['mysql', /^(mysql[2x]?|mariadb|trilogy)(\+|$)/, "Use mysql2Adapter from 'leasehold/mysql2' for it"],
  ['redis', /^(redis|valkey)s?(\+|$)/, "Use redisAdapter from 'leasehold/redis' for it"],
  ['sqlite', /^(sqlite3?|file|libsql)(\+|$)/, "Use sqliteAdapter from 'leasehold/sqlite' for it"],
  [
    'other',
    /^(mongodb|sqlserver|mssql|oracle|clickhouse|prisma|https?|wss?|amqps?)(\+|$)/,
    'Check its source',
  ],
];

const PARTS = /^(?:([a-z][\w+.-]*):(?=[/?]|$))?(?:\/\/([^/?#]*))?([^?#]*)(?:\?([^#]*))?(?:#(.*))?$/is;

interface Parts {
  readonly scheme: string | undefined;
  readonly authority: string;
  readonly path: string;
  readonly query: string;
  readonly fragment: string | undefined;
}

/** Not by `new URL`, which refuses some that drivers take, such as those with a user and no host. */
export function partsOf(url: string): Parts {
  const [, scheme, authority = '', path = '', query = '', fragment] = PARTS.exec(url)!;
  return { scheme: scheme?.toLowerCase(), authority, path, query, fragment };
}

export function withoutQueryKeys(url: string, keys: readonly string[]): string {
  const { query } = partsOf(url);
  const kept = query.split('&').filter((pair) => !keys.includes(pair.split('=')[0]!));
  return url.replace(`?${query}`, () => `?${kept.join('&')}`);
}

export function unwrapUrl(text: string): string {
  const inner = WRAPPINGS.reduce((rest, wrapping) => wrapping.exec(rest)?.[1] ?? rest, text);
  return inner === text ? text : unwrapUrl(inner);
}

/** A `/`, `?` or `#` ends the login early: the driver takes its start for the host, and shows the rest in errors. */
function cutsPasswordShort({ authority, path, query, fragment }: Parts): boolean {
  if (fragment !== undefined && (fragment.includes('@') || /(^|&)password=[^&]*$/.test(query))) return true;
  if (/:.*@/.test(path)) return true;
  if (!authority.includes(':')) return false;
  // A database's name may hold an @, and so may the value of a key such as `user`.
  const isWhole = /@.*:\d+$/.test(authority) || (authority.includes('@') && !/@(localhost|.*\.)/.test(path));
  if (path.includes('@') && (!isWhole || /@.*[/:]/.test(path))) return true;
  const mayHoldAt = path ? /^[\w.-]+=/ : /^\w*(user|password|name|options)=/;
  return query.split('&').some((pair) => pair.includes('@') && !mayHoldAt.test(pair));
}

export function faultOf(url: string, spelling: Spelling): string | undefined {
  const form = `${spelling.scheme}://user:password@host:port/database`;
  if (/^jdbc:/i.test(url)) return `is a JDBC URL. Leave out "jdbc:", and write it as ${form}`;
  const parts = partsOf(url);
  const scheme = parts.scheme ?? /^(file|sqlite3?):/.exec(url)?.[1];
  // pg takes the folder of a Unix socket too.
  if (scheme === undefined && !(spelling.scheme === 'postgres' && /^(\/|\?host=)/.test(url))) {
    return `does not begin with ${spelling.scheme}://. Write it as ${form}`;
  }
  const [kind = spelling.scheme, schemes, fix] = KINDS.find(([, each]) => each.test(scheme ?? '')) ?? [];
  if (kind !== spelling.scheme) {
    return `is a ${schemes!.exec(scheme!)![1]} URL. ${fix}, or give one like ${form}`;
  }
  if (cutsPasswordShort(parts)) {
    return 'has a password with an unescaped #, / or ?. Pass the password through encodeURIComponent, which writes # as %23';
  }
  return undefined;
}

/** Refuses a URL that the driver would send to the wrong place. `key` is the option that holds it. */
export function checkUrl(url: string, key: string, spelling: Spelling): void {
  const fault = faultOf(url, spelling);
  if (fault === undefined) return;
  throw new ConfigError(
    `${spelling.caller}: the URL (${key}) ${fault}. The URL is not shown, as it may hold a password.`,
  );
}

/** Refuses a Rails entry whose `adapter` is known to be for another kind of database. */
export function assertRightAdapter(name: string | undefined, caller: string, ownKind: string): void {
  const [kind = ownKind, , fix] = KINDS.find(([, names]) => names.test(name?.replace(/^:/, '') ?? '')) ?? [];
  if (kind !== ownKind) throw new ConfigError(`${caller}: this entry says "adapter: ${name}". ${fix}.`);
}
