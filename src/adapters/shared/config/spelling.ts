/** How one driver is told where to connect. */
export interface Spelling {
  /** The function that the user called, for messages. */
  readonly caller: string;
  /** The scheme of an ordinary URL. */
  readonly scheme: 'postgres' | 'mysql' | 'redis';
  /** The option that takes a URL. */
  readonly urlKey: string;
  /** The options that the driver reads. Others are passed on too, since it may have more by now. */
  readonly keys: readonly string[];
  /** The keys that it reads in a URL's query. */
  readonly queryKeys: readonly string[];
  /** If given, every other key in a URL's query is warned of, but for these, each as `key` or `key=value`. */
  readonly harmlessInQuery?: readonly string[];
  /** What to do about keys of other drivers, by key. */
  readonly advice: Readonly<Record<string, string>>;
  /** The same for a URL's query, by key or by `key=value`. */
  readonly queryAdvice: Readonly<Record<string, string>>;
}

export const words = (text: string): string[] => text.trim().split(/\s+/);

/** Turns `{ fix: 'key key' }` into `{ key: fix }`. */
export function byKey(keysByFix: Record<string, string>): Record<string, string> {
  return Object.fromEntries(
    Object.entries(keysByFix).flatMap(([fix, keys]) => words(keys).map((key) => [key, fix])),
  );
}
