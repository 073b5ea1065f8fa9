/** Puts `make` off until its result is needed, which in a short-lived process it may never be. */
export function once<T extends object>(make: () => T): () => T {
  let made: T | undefined;
  return () => (made ??= make());
}
