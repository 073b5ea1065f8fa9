/** Puts `make` off until its result is needed. A table takes milliseconds to make, and a process may never use it. */
export function once<T extends object>(make: () => T): () => T {
  let made: T | undefined;
  return () => (made ??= make());
}
