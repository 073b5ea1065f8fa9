// A process may hold several copies of this package: Next.js bundles one for each layer of an application.

/** Raise this when anything that is shared changes its shape, so that copies of the two kinds keep apart. */
const SHAPE = 1;

/** The one value of this name in the process, made by whichever copy asks first. */
export function processWide<T>(name: string, make: () => T): T {
  const key = Symbol.for(`leasehold.${SHAPE}.${name}`);
  if (!(key in globalThis)) Object.defineProperty(globalThis, key, { value: make(), configurable: true });
  return Reflect.get(globalThis, key) as T;
}

/** Makes `instanceof type` true of what the same class in another copy made. */
export function recognizeAcrossCopies(type: { readonly prototype: object }, name: string): void {
  const brand = Symbol.for(`leasehold.${name}`);
  Object.defineProperty(type.prototype, brand, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // A user's subclass inherits this method, and must not claim all that its parent does.
      if (this !== type) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === 'object' && value !== null && brand in value && value !== type.prototype;
    },
  });
}
