import { ConfigError } from '../../../runtime/errors.js';
import { adapterOptionMeantBy } from '../../../runtime/option-names.js';
import { findEntry, type Dialect } from './find-entry.js';
import { ignoredKeys, isUrlKey, warnOnceOfEach, type PoolAdvice } from './ignored-keys.js';
import { kindOf } from './options.js';
import { checkUrl, unwrapUrl } from './pasted-url.js';
import type { Plan } from './plan.js';
import type { RailsEntry } from './rails-entry.js';
import type { Spelling } from './spelling.js';
import { withKeys } from './with-keys.js';

/**
 * Where to connect: a URL, the driver's own options, an entry of Rails' `database.yml`, or a function giving one
 * of them, called for each connect.
 */
export type ConnectionSource<Options> =
  | string
  | Options
  | RailsEntry
  | (() => string | Options | RailsEntry | Promise<string | Options | RailsEntry>);

export type Given = Readonly<Record<string, unknown>>;

const PLACE_KEYS = ['host', 'database', 'socket', 'socketPath', 'stream'];

const forCreatePool: PoolAdvice = (option) =>
  adapterOptionMeantBy(option)
    ? `give { ${option} } to the adapter as its second argument`
    : `give ${option} to createPool`;

/** The sources of callers that tell of ignored keys in their own words. */
const quietSources = new WeakSet<object>();

/** Marks a source that holds the driver's options and nothing else, and whose keys the adapter should not warn of. */
export function quietly<Source extends object>(source: Source): Source {
  quietSources.add(source);
  return source;
}

/**
 * Puts the URL, without what was pasted along with it, under the driver's key. One under another driver's key
 * counts if nothing else says where to connect, since the driver would go to its default database.
 */
export function withCleanUrl(options: Given, { urlKey }: Spelling): Given {
  const isPlaced = options[urlKey] || PLACE_KEYS.some((key) => options[key]);
  const key = isPlaced ? urlKey : Object.keys(options).find((each) => isUrlKey(each) && options[each]);
  const given = options[key ?? urlKey];
  const text = given instanceof URL ? given.href : given;
  if (typeof text !== 'string') return options;
  // What is left of a blank URL must not pass for no URL.
  const url = unwrapUrl(text) || text;
  if (url === options[urlKey]) return options;
  return withKeys(options, { [key ?? urlKey]: url, [urlKey]: url });
}

function checkPlace(options: Given, spelling: Spelling): void {
  const { caller, urlKey } = spelling;
  const url = options[urlKey];
  if (typeof url === 'string' && url !== '') return checkUrl(url, urlKey, spelling);
  if (url) throw new ConfigError(`${caller}: ${urlKey} must be a URL, not ${kindOf(url)}.`);
  const socket = options.socket as Given | undefined;
  const places = { host: options.host, database: options.database, 'socket.host': socket?.host };
  for (const [key, value] of Object.entries(places)) {
    // The driver's error would quote it, password and all.
    if (typeof value === 'string' && /:\/\/|:.*@/.test(value)) {
      throw new ConfigError(`${caller}: ${key} holds a URL. Give that as ${urlKey} instead.`);
    }
  }
}

/** What a source's value comes to, before any file is read. */
interface Reading<Options> {
  /** The keys that go to the driver as they are. */
  readonly own: Given;
  warnings(): string[];
  plan(): Plan<Options> | Promise<Plan<Options>>;
}

function readOptions<Options extends object>(
  given: Given,
  dialect: Dialect<Options>,
  isQuiet: boolean,
): Reading<Options> {
  const { spelling } = dialect;
  const entry = isQuiet ? undefined : findEntry(given, dialect);
  const translation = entry && dialect.translate(entry);
  const own = withCleanUrl(
    translation ? { ...translation.options, ...entry.rest(spelling.keys) } : given,
    spelling,
  );
  return {
    own,
    warnings: () =>
      isQuiet ? [] : [...(entry?.warnings() ?? []), ...ignoredKeys(own, spelling, forCreatePool)],
    plan: () => translation?.plan(own as Options) ?? { options: own as Options },
  };
}

/** An adapter's first argument, in two steps. */
export interface SourceReader<Options> {
  /** The options as they are given for this connect. */
  fetch(signal: AbortSignal): Promise<Given>;
  plan(given: Given): Promise<Plan<Options>>;
}

/**
 * Checks an adapter's first argument at once, as `sample` gives it, and reads it again for each connect. Only
 * these closures hold the source, so inspecting the adapter shows no password.
 *
 * A bad URL fails the connect and not this call, as a build step may make a pool with a placeholder for one.
 * A driver that can do without (pg reads the environment) passes `source ?? {}`.
 */
export function sourceReader<Options extends object>(
  dialect: Dialect<Options>,
  source: ConnectionSource<Options> | undefined,
  sample: (given: Given) => Given = (given) => given,
): SourceReader<Options> {
  const { spelling } = dialect;
  const warn = warnOnceOfEach();
  const read = (given: Given): Reading<Options> =>
    readOptions(given, dialect, quietSources.has(source as object));
  const complete = (options: Options): Options | Promise<Options> =>
    dialect.complete?.(options, (sentence) => warn([`${spelling.caller}: ${sentence}.`])) ?? options;
  const asOptions = (value: unknown, demand: string): Given => {
    const isUrl = value instanceof URL || (typeof value === 'string' && value.trim() !== '');
    if (isUrl) return { [spelling.urlKey]: value };
    if (kindOf(value) === 'an object') return value as Given;
    const hint =
      value === undefined || value === '' ? ' If it comes from the environment, set that variable.' : '';
    throw new ConfigError(`${spelling.caller}: ${demand}, not ${kindOf(value)}.${hint}`);
  };

  if (typeof source !== 'function') {
    const demand = "the first argument must be a URL, the driver's options or a function giving either";
    const reading = read(sample(asOptions(source, demand)));
    // By then, `fromRailsConfig` has said which keys of the same URL it reads.
    void Promise.resolve().then(() => warn(reading.warnings()));
  }
  return {
    async fetch(signal) {
      const value: unknown = typeof source === 'function' ? await source() : source;
      // The pool may have given up while the credentials were being fetched.
      signal.throwIfAborted();
      return asOptions(value, "the function must give a URL or the driver's options");
    },
    async plan(given) {
      const reading = read(given);
      checkPlace(reading.own, spelling);
      warn(reading.warnings());
      const plan = await reading.plan();
      const { fallback } = plan;
      return {
        ...plan,
        options: await complete(plan.options),
        fallback: fallback && { ...fallback, options: await complete(fallback.options) },
      };
    },
  };
}

/** Gives the function that each connect calls for its plan. */
export function sourceResolver<Options extends object>(
  dialect: Dialect<Options>,
  source: ConnectionSource<Options> | undefined,
): (signal: AbortSignal) => Promise<Plan<Options>> {
  const reader = sourceReader(dialect, source);
  return async (signal) => reader.plan(await reader.fetch(signal));
}
