// A process may hold several copies of this package: Next.js bundles one for each layer of an application.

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
