import { unescape } from 'node:querystring';
import { POOL_KEYS } from '../../../rails/from-rails-config.js';
import { assertRendered, isMapping, pairsOf, withoutBlanks } from '../../../rails/sources.js';
import * as read from '../../../rails/values.js';
import * as is from '../../../runtime/checks.js';
import { ConfigError } from '../../../runtime/errors.js';
import { readAsRailsKeys } from '../../../runtime/option-names.js';
import { assertRightAdapter } from './pasted-url.js';
import { words } from './spelling.js';

type Scalar = string | number | boolean | null | undefined;

/** One entry of a parsed `database.yml`. docs/guides/coming-from-rails.md lists each adapter's keys. */
export type RailsEntry = {
  readonly [
    Key in 'adapter' | 'url' | 'host' | 'port' | 'socket' | 'database' | 'username' | 'password'
  ]?: Scalar;
} & {
  readonly [
    Key in 'pool' | 'keepalive' | 'replica' | 'timeout' | 'encoding' | 'collation' | 'strict'
  ]?: Scalar;
} & {
  readonly [Key in 'variables' | 'pragmas' | '<<']?: object | null | undefined;
} & {
  readonly [key: `${string}_${string}` | `ssl${string}`]: unknown;
};

/** For ActiveRecord and its tasks. They say nothing of a connection. */
const FOR_ACTIVE_RECORD = words(`migrations_paths schema_dump schema_format schema_cache_path database_tasks
  seeds use_metadata_table advisory_locks query_cache prepared_statements statement_limit foreign_keys
  default_timezone insert_returning reconnect`);

/** Among `variables`, it asks for the server's own value. */
export const DEFAULT_VALUE = ':default';

export const isAboutTls = (key: string): boolean => /^(use|require)?[_-]?(ssl|tls)/i.test(key);

/** Ruby's YAML reads `5_000` as a number, where a JavaScript parser leaves it as text. Other values stay as they are. */
export function rubyNumber(value: unknown): unknown {
  if (typeof value !== 'string' || !/^[+-]?[1-9]\d*(_\d+)+(\.\d+)?$/.test(value)) return value;
  const digits = value.replaceAll('_', '');
  return Math.abs(Number(digits)) <= Number.MAX_SAFE_INTEGER ? Number(digits) : digits;
}

/** As Rails reads a query: a `+` stays one. */
export function pairsInQuery(query: string): [string, string][] {
  return query.split('&').map((pair) => {
    const [key = '', ...value] = pair.split('=');
    return [unescape(key), unescape(value.join('='))];
  });
}

/** The keys of one entry. Reading a key takes it out, so that what is left at the end is what nobody has read. */
export class Entry {
  /** It names its `adapter` or `url`, where a driver's options may merely have a Rails key among them. */
  readonly isWhole: boolean;
  /** By the URL's scheme, or else by the key of that name. */
  readonly adapter: string | undefined;
  readonly #warnings: string[] = [];
  readonly #caller: string;
  readonly #keys: Map<string, unknown>;
  /** As `key=value`. */
  #poolSettings: string[] = [];

  /** Of two pairs with one key, the later counts unless it is blank. */
  constructor(spelling: { caller: string; scheme: string }, pairs: [string, unknown][], isWhole: boolean) {
    this.#caller = spelling.caller;
    this.#keys = new Map([...withoutBlanks(pairs)].filter(([, value]) => value !== null));
    this.isWhole = isWhole;
    this.adapter = this.text('adapter');
    assertRightAdapter(this.adapter, spelling.caller, spelling.scheme);
  }

  has(key: string): boolean {
    return this.#keys.has(key);
  }

  /** Takes all of these names for one setting, and gives the first that is there, with its value. */
  find(...names: string[]): [key: string, value: unknown] | undefined {
    const key = names.find((name) => this.has(name));
    const value = key && this.#keys.get(key);
    for (const name of names) {
      if (isAboutTls(name) && this.has(name) && this.#keys.get(name) !== value)
        this.warn(name, `"${key}" is given too, and counts. Keep one of the two`);
      this.#keys.delete(name);
    }
    if (key === undefined) return undefined;
    assertRendered(value, this.#label(key));
    return [key, value];
  }

  text(...names: string[]): string | undefined {
    return this.#read(names, asText);
  }

  flag(...names: string[]): boolean | undefined {
    return this.#read(names, (value, label) => {
      const said = read.scalar(value, label);
      return said === 0 || said === 1 ? said === 1 : is.flag(said, label);
    });
  }

  count(...names: string[]): number | undefined {
    return this.#read(names, (value, label) => is.finiteCount(read.scalar(value, label), label));
  }

  /** Seconds, as milliseconds. */
  duration(...names: string[]): number | undefined {
    return this.#read(names, read.timeout);
  }

  /** The pairs under a key such as `variables`, without those that are null. Each name is safe to put in SQL. */
  settings(key: string): [name: string, value: string | number | boolean][] {
    return Object.entries(this.mapping(key)).map(([name, given]) => {
      const value = rubyNumber(given);
      if (!/^[a-z_]\w*(\.\w+)*$/i.test(name))
        this.refuse(key, `${JSON.stringify(name)} is not a setting's name`);
      const text = asText(value, this.#label(`${key}.${name}`));
      return [name, typeof value === 'number' || typeof value === 'boolean' ? value : text];
    });
  }

  mapping(key: string): Record<string, unknown> {
    const [, mapping = {}] = this.find(key) ?? [];
    if (!isMapping(mapping)) throw is.invalid(this.#label(key), 'a mapping of names to values', mapping);
    const pairs = [...new Map(pairsOf(mapping))];
    return Object.fromEntries(pairs.filter(([, value]) => value !== null && value !== undefined));
  }

  /** For a key that says where, as whom or how safely to connect. */
  refuse(key: string, why: string): never {
    throw new ConfigError(`${this.#caller}: "${key}" cannot be honoured: ${why}.`);
  }

  /** Refuses these keys, unless they have a value that asks for nothing. */
  refuseAny(keys: string, why: string, harmless: string[] = []): void {
    for (const key of words(keys)) {
      const found = this.find(key);
      if (found && !harmless.includes(String(found[1]))) this.refuse(key, why);
    }
  }

  /** Warns of these keys, without which a connection is still the one that was asked for. */
  doWithout(keys: string, why: string): void {
    for (const key of words(keys)) if (this.#keys.delete(key)) this.warn(key, why);
  }

  warn(key: string, why: string): void {
    this.#warnings.push(`${this.#caller}: ${JSON.stringify(key)} is ignored: ${why}.`);
  }

  /** For keys that Rails itself does not use when it connects. */
  skip(keys: string): void {
    for (const key of words(keys)) this.#keys.delete(key);
  }

  /** Takes all that is left, and gives what may be the driver's own: those in `known`, and any in camel case. */
  rest(known: readonly string[]): Record<string, unknown> {
    const poolKeys = POOL_KEYS.filter((key) => this.has(key));
    this.#poolSettings = poolKeys.map((key) => `${key}=${String(this.#keys.get(key))}`);
    this.skip([...poolKeys, ...FOR_ACTIVE_RECORD].join(' '));
    this.doWithout('connection_retries retry_deadline', 'give retries to withConnection() or transaction()');
    for (const [key, value] of this.#keys) {
      if (!/name$|password$|^database$/i.test(key)) this.#keys.set(key, rubyNumber(value));
      if (known.includes(key)) continue;
      if (isAboutTls(key) && read.scalar(value, key) !== false)
        this.refuse(
          key,
          'this adapter has no such setting of TLS. See docs/guides/coming-from-rails.md for those it has',
        );
      if (!this.isWhole || /[A-Z]/.test(key)) continue;
      this.#keys.delete(key);
      this.warn(key, 'this adapter has no such setting');
    }
    return Object.fromEntries(this.#keys);
  }

  /** A sentence for each key that is ignored. To be asked once `fromRailsConfig` has had its chance to read the same entry. */
  warnings(): string[] {
    const settings = this.#poolSettings;
    if (settings.length === 0 || settings.some((each) => readAsRailsKeys.has(each))) return this.#warnings;
    const keys = settings.map((each) => `"${each.split('=')[0]}"`).join(', ');
    const fix = 'give the entry to the pool too, as in createPool({ ...fromRailsConfig(entry), adapter })';
    return [...this.#warnings, `${this.#caller}: an adapter does not read ${keys}: ${fix}.`];
  }

  #label(key: string): string {
    return `${this.#caller}: ${key}`;
  }

  #read<T>(names: string[], check: is.Check<T>): T | undefined {
    const found = this.find(...names);
    return found && check(found[1], this.#label(found[0]));
  }
}

/** YAML reads a password such as 1234 as a number. */
function asText(value: unknown, label: string): string {
  assertRendered(value, label);
  if (!['string', 'number', 'bigint', 'boolean'].includes(typeof value))
    throw is.invalid(label, 'text', value);
  return String(value);
}

export function withoutUndefined<Options extends object>(options: Options): Partial<Options> {
  return Object.fromEntries(
    Object.entries(options).filter(([, value]) => value !== undefined),
  ) as Partial<Options>;
}

interface Login {
  host: string | undefined;
  port: number | undefined;
  user: string | undefined;
  /** A function, as pg takes it, stays one. */
  password: string | undefined;
  database: string | undefined;
}

/** Where and as whom, by the names that pg and mysql2 share. */
export function loginIn(entry: Entry): Login {
  const [, password] = entry.find('password') ?? [];
  return {
    host: entry.text('host'),
    port: entry.count('port'),
    user: entry.text('username', 'user'),
    password: typeof password === 'number' ? String(password) : (password as string | undefined),
    database: entry.text('database', 'dbname'),
  };
}
