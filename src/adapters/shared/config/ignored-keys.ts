import { nearest } from '../../../runtime/checks.js';
import {
  adapterOptionMeantBy,
  type AdapterOption,
  optionMeantBy,
  plainKey,
  readAsRailsKeys,
  type PoolOption,
} from '../../../runtime/option-names.js';
import { faultOf, partsOf, unwrapUrl } from './pasted-url.js';
import { isAboutTls } from './rails-entry.js';
import type { Spelling } from './spelling.js';

/** Says where a setting of the pool's belongs. */
export type PoolAdvice = (option: PoolOption | AdapterOption) => string;

type Options = Readonly<Record<string, unknown>>;

const URL_KEYS = /^(database|db|connection)?ur[il]$|^connectionstring$|^dsn$/;
const TEXT_KEYS = /^(user|username|password|database|name|application_name)$/;

export const isUrlKey = (key: string): boolean => URL_KEYS.test(plainKey(key));

function fixFor(
  key: string,
  known: readonly string[],
  advice: Spelling['advice'],
  poolAdvice: PoolAdvice,
): string | undefined {
  if (known.includes(key)) return undefined;
  const advised = Object.keys(advice).find((each) => plainKey(each) === plainKey(key));
  if (advised) return advice[advised];
  const option = adapterOptionMeantBy(key) ?? optionMeantBy(key);
  const sameWord = known.find((each) => plainKey(each) === plainKey(key));
  if (option && !sameWord) return poolAdvice(option);
  const slipFor = sameWord ?? nearest(key, known);
  return slipFor && `use ${slipFor}`;
}

function isReadElsewhere(key: string, value: unknown): boolean {
  return (typeof value === 'string' || typeof value === 'number') && readAsRailsKeys.has(`${key}=${value}`);
}

function* inOptions(options: Options, spelling: Spelling, poolAdvice: PoolAdvice): Generator<string> {
  for (const [key, value] of Object.entries(options)) {
    if (value === undefined || value === null || isReadElsewhere(key, value)) continue;
    if (isUrlKey(key) && key !== spelling.urlKey) {
      const fate = value === options[spelling.urlKey] ? 'is taken for the URL' : 'is ignored';
      yield `the option "${key}" ${fate}, as the driver has no such option: use ${spelling.urlKey}`;
      continue;
    }
    const fix = fixFor(key, spelling.keys, spelling.advice, poolAdvice);
    if (fix) yield `the option "${key}" is ignored: ${fix}`;
    else if (isAboutTls(key) && !spelling.keys.includes(key) && value !== false) {
      yield `the option "${key}" is ignored: the driver has no such setting of TLS`;
    } else if (value === 'false' && !TEXT_KEYS.test(key)) {
      yield `the option "${key}" is the string 'false', which counts as true: use false, without quotes`;
    }
  }
}

function* inUrl(given: string, spelling: Spelling, poolAdvice: PoolAdvice): Generator<string> {
  const url = unwrapUrl(given);
  // The connect will fail, and what looks like a key may be part of the password.
  if (faultOf(url, spelling)) return;
  const { scheme, query } = partsOf(url);
  const { queryKeys, queryAdvice, harmlessInQuery } = spelling;
  // Prisma writes this into every URL, and it is the default.
  const harmless = harmlessInQuery ?? ['schema=public'];
  let followsPassword = false;
  for (const [key, value] of new URLSearchParams(query)) {
    if (/[?;]\s*(ssl|tls)[\w-]*=/i.test(value))
      yield 'a setting of TLS in the URL is ignored: put & before it, and not ? or ;';
    // A Unix socket's URL has a `db`.
    if (harmless.includes(key) || harmless.includes(`${key}=${value}`) || (scheme === 'unix' && key === 'db'))
      continue;
    if (isReadElsewhere(key, value)) continue;
    const fix = queryAdvice[`${key}=${value}`] ?? fixFor(key, queryKeys, queryAdvice, poolAdvice);
    if (fix) yield `"${key}" in the URL is ignored: ${fix}`;
    else if (!queryKeys.includes(key) && (harmlessInQuery || isAboutTls(key))) {
      // It may be the rest of a password with an unescaped &, or a second URL.
      const unnamed = followsPassword ? 'a key after the password' : /[/@]/.test(key) && 'a key';
      const name = unnamed || JSON.stringify(key);
      yield `${name} in the URL is ignored: the driver has no such setting`;
    }
    followsPassword ||= /password|secret/i.test(key);
  }
}

/**
 * A sentence for each key that nothing will read, with its fix. It shows no value. An option that is like none that
 * we know, and not about TLS, is let be: libraries and subclasses of a driver's client keep their own among these options.
 */
export function ignoredKeys(options: Options, spelling: Spelling, poolAdvice: PoolAdvice): string[] {
  const url = options[spelling.urlKey];
  return [
    ...inOptions(options, spelling, poolAdvice),
    ...(typeof url === 'string' ? inUrl(url, spelling, poolAdvice) : []),
  ].map((sentence) => `${spelling.caller}: ${sentence}.`);
}

/** Not an error, because a program may be running well enough with such a key. */
export function warnOfIgnoredKey(message: string): void {
  process.emitWarning(message, { type: 'LeaseholdWarning', code: 'LEASEHOLD_IGNORED_OPTION' });
}

/** For one adapter, which reads its source again at each connect. */
export function warnOnceOfEach(): (messages: string[]) => void {
  const warned = new Set<string>();
  return (messages) => {
    for (const message of messages) {
      if (!warned.has(message)) warnOfIgnoredKey(message);
      warned.add(message);
    }
  };
}
