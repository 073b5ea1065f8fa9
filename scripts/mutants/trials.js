// Which mutants are on for each run of one test. A generator yields them, and is given the outcome of that run.

/** Mutants that are harmless alone fail a test together, the more often the more there are. */
const MOST_TOGETHER = 25;
/** Stryker numbers them in the order of the source, and those of one condition or block would hide each other. */
const NEAR = 20;

/** Most mutants die at their first test, so those go alone. The longer one has lived, the more company it can have. */
function groupsOf(ids, journal) {
  const roomOf = (id) =>
    journal.suspects.has(id) ? 1 : Math.min(1 + (journal.survivals.get(id) ?? 0), MOST_TOGETHER);
  const groups = [];
  const lots = ids.map((id) => ({ id, lot: roomOf(id) * (1 + Math.random()) }));
  for (const { id } of lots.sort((a, b) => a.lot - b.lot)) {
    const isApart = (other) => Math.abs(other - id) > NEAR;
    const open = groups.find((group) => group.length < roomOf(group[0]) && group.every(isApart));
    if (open) open.push(id);
    else groups.push([id]);
  }
  return groups;
}

/** Whether the test passes with no mutant. A failed run may leave work that spoils the next. */
function* recovers() {
  return (yield []).passed || (yield []).passed;
}

/** Finds the killed ones by halves. Gives `passed`, `failed`, or `spoilt` if the test now fails with no mutant too. */
function* sift(group, trial, isBoundToFail = false) {
  const { key, journal, proofs } = trial;
  const passes = () => (journal.write({ key, survived: group }), 'passed');
  if (group.length === 1) {
    for (let proof = 0; proof < proofs; proof++) {
      if ((yield group).passed) return passes();
      if (!(yield* recovers())) return 'spoilt';
    }
    journal.write({ key, killed: group[0] });
    return 'failed';
  }
  if (!isBoundToFail && (yield group).passed) return passes();
  const half = Math.floor(group.length / 2);
  const first = yield* sift(group.slice(0, half), trial);
  if (first === 'spoilt') return first;
  return (yield* sift(group.slice(half), trial, first === 'passed')) === 'spoilt' ? 'spoilt' : 'failed';
}

/**
 * Tries the live mutants that a test reaches. One counts as killed only if the test fails with it alone, `proofs`
 * times, and passes without it after each. One mutant may hide another, which can only lower the score.
 * Gives false if a mutant has left the process or the server unfit for the test.
 */
export function* trials(key, journal, proofs) {
  for (const planned of groupsOf(journal.leftFor(journal.tests.get(key)), journal)) {
    journal.catchUp();
    const group = planned.filter((id) => !journal.killers.has(id));
    if (group.length > 0 && (yield* sift(group, { key, journal, proofs })) === 'spoilt') return false;
  }
  return true;
}
