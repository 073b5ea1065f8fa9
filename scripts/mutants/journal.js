// What the runs of the warm stage have found. They share it through a file, since any of them may die at any time.
import { appendFileSync, fstatSync, openSync, readSync } from 'node:fs';

export class Journal {
  /** From a mutant to the test that killed it. */
  killers = new Map();
  /** From a mutant to the number of tests that it has survived. */
  survivals = new Map();
  /** Those that were on together when a run died. */
  suspects = new Set();
  /** From a file to the mutants that it reaches outside any test. */
  loads = new Map();
  /** From a test's key to `{ file, name, ms, reach, wanted, tried, deaths, isDone }`. */
  tests = new Map();
  #file;
  #offset = 0;

  constructor(path) {
    this.#file = openSync(path, 'a+');
  }

  write(entry) {
    appendFileSync(this.#file, `${JSON.stringify(entry)}\n`);
    this.catchUp();
  }

  catchUp() {
    const bytes = Buffer.alloc(fstatSync(this.#file).size - this.#offset);
    readSync(this.#file, bytes, { position: this.#offset });
    const whole = bytes.subarray(0, bytes.lastIndexOf('\n') + 1);
    this.#offset += whole.length;
    for (const line of whole.toString().split('\n').filter(Boolean)) this.#take(JSON.parse(line));
  }

  /** These mutants left a test unable to go on. That is one proof, and the cold stage looks for any more. */
  blame(key, ids, proofs) {
    const verdict = ids.length > 1 || proofs > 1 ? { suspects: ids } : { killed: ids[0] };
    this.write({ key, died: true, ...verdict });
  }

  /** The live mutants that this test has yet to try. */
  leftFor({ wanted, tried, isDone }) {
    return isDone ? [] : wanted.filter((id) => !this.killers.has(id) && !tried.has(id));
  }

  #take({ key, met, wanted, loads, file, killed, survived = [], suspects = [], died, isDone }) {
    if (loads) this.loads.set(file, new Set([...(this.loads.get(file) ?? []), ...loads]));
    if (met) this.tests.set(key, { ...met, wanted: [], tried: new Set(), deaths: 0 });
    const test = this.tests.get(key);
    if (wanted) Object.assign(test, { wanted, deaths: 0 });
    if (killed !== undefined) this.killers.set(killed, test.name);
    for (const id of survived) {
      test.tried.add(id);
      this.survivals.set(id, (this.survivals.get(id) ?? 0) + 1);
    }
    for (const id of suspects) this.suspects.add(id);
    if (died) test.deaths++;
    if (isDone) test.isDone = true;
  }
}
