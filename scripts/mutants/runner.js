// A runner for vitest that repeats each test in one process, with other mutants switched on each time.
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { expect, TestRunner, vi } from 'vitest';
import { Journal } from './journal.js';
import { trials } from './trials.js';

/** A mutant that is met this often in one run is in an endless loop. */
const MOST_HITS = 20_000_000;
const FIRST_RUN_MS = 60_000;
const MOST_DEATHS = 2;
const CLEAN_UP_MS = 2000;

const stage = JSON.parse(readFileSync(process.env.LEASEHOLD_STAGE, 'utf8'));
const [file] = stage.files;
const journal = new Journal(stage.journal);
// Tests fake the clock and the timers.
const [now, sleep, turn, exit] = [Date.now, setTimeout, setImmediate, process.kill.bind(process)];

let hits = 0;
const mutants = (globalThis.mutants = {
  on: new Uint8Array(stage.ids),
  seen: new Uint8Array(stage.ids),
  hit() {
    if (++hits > MOST_HITS) throw new Error('An endless loop.');
    return true;
  },
});

function takeSeen() {
  const ids = [];
  mutants.seen.forEach((isSeen, id) => isSeen && ids.push(id));
  mutants.seen.fill(0);
  return ids;
}

/** Tells the parent what to blame, should this process hang or die. */
function announce(news) {
  writeFileSync(`${stage.pulse}.new`, JSON.stringify(news));
  renameSync(`${stage.pulse}.new`, stage.pulse);
}

// A test that is given up on goes on running, and would poll its server for half a minute.
let limitMs;
for (const [holder, name] of [
  [vi, 'waitFor'],
  [expect, 'poll'],
]) {
  const poll = holder[name];
  holder[name] = (look, options) =>
    poll(look, { ...options, timeout: Math.min(options?.timeout ?? 1000, limitMs) });
}

let failRun = () => {};
for (const event of ['uncaughtException', 'unhandledRejection']) {
  // Vitest has one listener. A third is that of a test, which expects the error.
  process.on(event, (error) => process.listenerCount(event) <= 2 && failRun(error));
}

export default class Repeater extends TestRunner {
  #key;
  #plan;
  #step;
  #blamed;
  #startedAt;
  #hasFailed;
  #isInDoubt = false;

  async onBeforeRunTask(test) {
    this.#key = `${file} ${test.id}`;
    journal.catchUp();
    const known = journal.tests.get(this.#key);
    if (known && !this.#isDue(known)) test.mode = 'skip';
    await super.onBeforeRunTask(test);
    if (test.mode !== 'run' || test.concurrent) return void (test.mode = 'skip');
    journal.write({ file, loads: takeSeen() });
    this.#plan = this.#runs(test, known);
    this.#step = this.#plan.next();
    // Vitest compares this with its count before each run.
    test.repeats = { valueOf: () => (this.#step.done ? -1 : Infinity) };
  }

  #isDue(known) {
    return known.deaths < MOST_DEATHS && journal.leftFor(known).length > 0;
  }

  *#runs({ name }, known) {
    const key = this.#key;
    limitMs = this.#isInDoubt && known ? 5 * (stage.leastMs + known.ms) : FIRST_RUN_MS;
    const first = yield [];
    const reach = takeSeen();
    // What spoilt the last test may be more than a table of its own, so a new process tries this one again.
    if (!first.passed && this.#isInDoubt) {
      announce({ key, isRestart: true });
      exit(process.pid, 'SIGKILL');
    }
    this.#isInDoubt = false;
    if (!known) journal.write({ key, met: { file, name, reach, ms: first.ms } });
    if (!first.passed) return journal.write({ key, isDone: true });
    if (!this.#isDue(journal.tests.get(key))) return;
    limitMs = stage.leastMs + 4 * first.ms;
    // Some tests can run only once on a server.
    const second = yield [];
    if (!second.passed) return journal.write({ key, isDone: true });
    limitMs = stage.leastMs + 4 * second.ms;
    this.#isInDoubt = !(yield* trials(key, journal, stage.proofs));
    if (this.#isInDoubt) journal.blame(key, this.#blamed, stage.proofs);
  }

  onBeforeTryTask(test, options) {
    super.onBeforeTryTask(test, options);
    const group = this.#step.value;
    if (group.length > 0) this.#blamed = group;
    announce({ key: this.#key, blamed: this.#blamed, deadline: now() + limitMs + 2 * CLEAN_UP_MS });
    Object.assign(test.result, { state: 'run', errors: undefined });
    [hits, this.#hasFailed, this.#startedAt] = [0, false, now()];
    this.config.hookTimeout = group.length > 0 ? CLEAN_UP_MS / 2 : FIRST_RUN_MS;
    failRun = () => (this.#hasFailed = true);
    for (const id of group) mutants.on[id] = 1;
  }

  async runTask(test) {
    const timer = new AbortController();
    await new Promise((resolve) => {
      failRun = () => resolve((this.#hasFailed = true));
      const fail = failRun;
      sleep(limitMs, undefined, timer).then(fail, () => {});
      (async () => TestRunner.getTestFn(test)())().then(resolve, fail);
    });
    timer.abort();
    // The test has had its say, and its hooks are more likely to clean up with sound code.
    if (this.#hasFailed) mutants.on.fill(0);
  }

  async onAfterRetryTask(test) {
    await turn();
    mutants.on.fill(0);
    const passed = !this.#hasFailed && test.result.state === 'pass';
    if (passed) this.#blamed = undefined;
    this.#step = this.#plan.next({ passed, ms: now() - this.#startedAt });
  }

  onAfterRunTask(test) {
    Object.assign(test, { repeats: 0, result: { state: 'pass' } });
    [this.#blamed, this.config.hookTimeout] = [undefined, FIRST_RUN_MS];
    announce({ deadline: now() + FIRST_RUN_MS });
    takeSeen();
    super.onAfterRunTask(test);
  }
}
