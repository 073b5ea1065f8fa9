import { describe, expect, it, vi } from 'vitest';

async function loadCopy() {
  vi.resetModules();
  return import('../../src/index.js');
}
const [first, second] = [await loadCopy(), await loadCopy()];

describe('with two copies of the package in a process', () => {
  it("an error is an instance of the other copy's class exactly where it is of its own", () => {
    const names = Object.keys(first).filter((name) => name.endsWith('Error'));
    expect(first.ConfigError).not.toBe(second.ConfigError);
    for (const made of names) {
      const error = new first[made]('released');
      const ancestors = names.filter((name) =>
        Object.prototype.isPrototypeOf.call(first[name].prototype, error),
      );
      expect(names.filter((name) => error instanceof second[name])).toEqual(ancestors);
    }
  });

  it("a user's subclass claims only its own errors", () => {
    class Mine extends first.ConfigError {}
    const values = [new Mine(), new second.ConfigError(), new Error(), null, 'text'];
    expect(values.map((value) => value instanceof Mine)).toEqual([true, false, false, false, false]);
    expect(values.map((value) => value instanceof second.ConfigError)).toEqual([
      true,
      true,
      false,
      false,
      false,
    ]);
  });
});
