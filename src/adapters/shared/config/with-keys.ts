/** A copy of some options with more keys. A spread would lose a password that is not enumerable, as pg.Pool's is. */
export function withKeys<Options extends object>(options: Options, keys: object): Options {
  return Object.create(Object.getPrototypeOf(options) as object | null, {
    ...Object.getOwnPropertyDescriptors(options),
    ...Object.getOwnPropertyDescriptors(keys),
  }) as Options;
}
