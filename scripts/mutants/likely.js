// Guesses which tests will kill a mutant: those that run code close to it that few other tests run.

/** How many mutants on each side count as close. Stryker numbers them in the order of the source. */
const NEAR = 25;

/** Gives each test the live mutants for which it is one of the `count` likeliest that have yet to try them. */
export function likeliest(journal, count, mostMs) {
  const tests = [...journal.tests].filter(([, test]) => !test.isDone && test.ms <= mostMs);
  const reachers = new Map();
  for (const [index, [, { reach }]] of tests.entries())
    for (const id of reach) (reachers.get(id) ?? reachers.set(id, []).get(id)).push(index);
  const wanted = new Map();
  for (const [id, own] of reachers) {
    if (journal.killers.has(id)) continue;
    const scores = new Float64Array(tests.length);
    for (let other = id - NEAR; other <= id + NEAR; other++) {
      const those = reachers.get(other) ?? [];
      // By chance too, or the same few tests would be chosen for all of a function.
      for (const index of those) scores[index] += Math.random() / those.length / (3 + Math.abs(other - id));
    }
    const worth = (index) => scores[index] / (50 + tests[index][1].ms) ** 0.5;
    const untried = own.filter((index) => !tests[index][1].tried.has(id));
    for (const index of untried.sort((a, b) => worth(b) - worth(a)).slice(0, count)) {
      const [key] = tests[index];
      (wanted.get(key) ?? wanted.set(key, []).get(key)).push(id);
    }
  }
  return wanted;
}
