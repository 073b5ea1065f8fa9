import type { Settings } from '../runtime/adapter.js';
import * as is from '../runtime/checks.js';
import { ConfigError } from '../runtime/errors.js';
import { runWithSettings, type Target } from '../scopes/settings.js';

/** The first argument of {@link Pool.withSettings}: server settings by name, such as `{ 'app.tenant': 7 }`. */
export type SettingValues = Readonly<Record<string, string | number | bigint | boolean>>;

const NAME = /^[a-z_\u0080-\uffff][\w$\u0080-\uffff]*(\.[a-z_\u0080-\uffff][\w$\u0080-\uffff]*)*$/i;
/** A server cannot take a NUL, and half a surrogate pair would reach it as the same character as any other half. */
const UNSENDABLE = /[\0\p{Surrogate}]/u;

const keyOf = (name: string): string => `The setting ${JSON.stringify(name)}`;

function textOf(value: unknown, name: string): string {
  if (typeof value === 'string') {
    if (!UNSENDABLE.test(value)) return value;
    throw new ConfigError(
      `${keyOf(name)} has a NUL or half a surrogate pair in it. Give it well-formed text.`,
    );
  }
  // A larger whole number may have been rounded to its neighbour, which is another tenant's id.
  const isExact = typeof value === 'number' && Math.abs(value) <= Number.MAX_SAFE_INTEGER;
  if (isExact || typeof value === 'bigint' || typeof value === 'boolean') return String(value);
  // To leave out one that is undefined would be to run the statements with no tenant, or with the outer one.
  throw is.invalid(keyOf(name), 'a string, a boolean, a bigint or a number up to 2 ** 53 - 1', value);
}

function checkSettings(given: unknown): Settings {
  // A Map or a promise has no keys of its own, and would count as no settings.
  if (Object.prototype.toString.call(given) !== '[object Object]') {
    throw is.invalid(
      'The first argument of withSettings',
      "a plain object, such as { 'app.tenant': id }",
      given,
    );
  }
  const settings = new Map<string, string>();
  for (const name in given as object) {
    if (!NAME.test(name)) {
      throw new ConfigError(
        `${JSON.stringify(name)} is not the name of a setting. Use words of letters, digits and underscores, ` +
          'joined by dots, such as "app.tenant".',
      );
    }
    // The server ignores the case of ASCII letters alone.
    const lower =
      name === name.toLowerCase() ? name : name.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
    if (settings.has(lower))
      throw new ConfigError(`The setting "${lower}" is given twice, in different case. Leave one out.`);
    settings.set(lower, textOf((given as Record<string, unknown>)[name], name));
  }
  return settings;
}

export function withSettings<T>(target: Target, given: unknown, work: () => T | PromiseLike<T>): Promise<T> {
  try {
    const settings = checkSettings(given);
    is.callable(work, 'The second argument of withSettings');
    return Promise.resolve(runWithSettings(target, settings, work));
  } catch (error) {
    return Promise.reject(error);
  }
}
