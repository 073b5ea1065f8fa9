// Which mutants are on for each run of one test. A generator yields them, and is given the outcome of that run.

/** Most mutants die at their first test, so those go alone. The longer one has lived, the more company it can have. */
function groupsOf(ids, journal) {
  const roomOf = (id) =>
    journal.suspects.has(id) ? 1 : Math.min(1 + 2 * (journal.survivals.get(id) ?? 0), 120);
  const groups = [];
  const lots = ids.map((id) => ({ id, lot: roomOf(id) * (1 + Math.random()) }));
  for (const { id } of lots.sort((a, b) => a.lot - b.lot)) {
    const last = groups.at(-1);
    if (last && last.length < roomOf(last[0])) last.push(id);
    else groups.push([id]);
  }
  return groups;
}

/** Whether the test passes with no mutant. A failed run may leave work that spoils the next. */
function* recovers() {
  return (yield []).passed || (yield []).passed;
}

/**
 * Tries the live mutants that a test reaches. One counts as killed only if the test fails with it alone, `proofs`
 * times, each time after a run that passed. One mutant may hide another, which can only lower the score.
 * Gives false if a mutant has left the process or the server unfit for the test.
 */
export function* trials(key, journal, proofs) {
  const groups = groupsOf(journal.leftFor(journal.tests.get(key)), journal);
  while (groups.length > 0) {
    journal.catchUp();
    const group = groups.shift().filter((id) => !journal.killers.has(id));
    if (group.length === 0) continue;
    let failures = 0;
    while (failures < (group.length === 1 ? proofs : 1) && !(yield group).passed) {
      failures++;
      if (!(yield* recovers())) return false;
    }
    if (group.length === 1 && failures === proofs) journal.write({ key, killed: group[0] });
    else if (group.length === 1 || failures === 0) journal.write({ key, survived: group });
    else groups.unshift(group.splice(0, group.length / 2), group);
  }
  return true;
}
