import { beforeAll, describe, expect, it } from 'vitest';
import { ONCE_BROKEN } from './ledger/once-broken.js';
import type { Program } from './ledger/program.js';
import { CHECKS, type Check } from './ledger/record.js';
import { reportOf, search, type Failure } from './ledger/search.js';
import { simulate } from './ledger/simulated.js';
import { Coverage } from './shared/coverage.js';
import { IS_WHOLE, shareOf, SHRINKS } from './shared/effort.js';

// One set of random programs is run against the simulated database, and every promise is checked in all of them.
const SEARCH = { seed: 2026, runs: shareOf(5000), mostSteps: 18, shrink: SHRINKS };
const LEAST_CHECKS = 20;

const tally = new Map<Check, number>();
const coverage = new Coverage();
const named = new Set<Check>();
let failure: Failure | undefined;

const run = (program: Program) => simulate(program, (pool) => coverage.watch(pool));

beforeAll(async () => {
  failure = await search({ ...SEARCH, run, tally });
}, 900_000);

/** The programs stop at the first broken promise, and that one's test tells the story. */
function kept(check: Check) {
  named.add(check);
  return () => {
    if (failure?.check === check) expect.fail(failure.report);
    if (!failure && IS_WHOLE)
      expect(tally.get(check), 'times that it was checked').toBeGreaterThan(LEAST_CHECKS);
  };
}

describe('all or nothing', () => {
  it('a transaction or savepoint that rejects leaves none of its writes', kept('leavesNothing'));
  it('a write that resolved is lost only with a transaction that it was made in', kept('keepsWrites'));
  it('a transaction whose outcome is unknown leaves all of its writes or none', kept('unknownIsWhole'));
  it('a write that was refused was never sent', kept('refusedIsUnsent'));
  it('work that began in a transaction which rolled back is refused, however late', kept('lateIsRefused'));
  it('a pin leaves no write behind', kept('pinLeavesNothing'));
});

describe('scopes', () => {
  it("a write reaches its own pool's database, also from a callback or a thenable", kept('rightDatabase'));
  it("no statement ever runs with settings other than its caller's", kept('ownSettings'));
  it("a block inside a running block has that block's connection", kept('sharesConnection'));
  it('the writes of one function through one db are sent in the order of their calls', kept('inOrder'));
  it("a block gives its function's value, or its function's error", kept('ownOutcome'));
});

describe('hooks and retries', () => {
  it(
    'afterCommit runs once if the work stands, afterRollback once if it is undone, and neither if nobody knows',
    kept('hooksRunOnce'),
  );
  it('inTransaction() is true in an open transaction, and false after it', kept('knowsTransaction'));
  it(
    'a function runs again only after a fault, within its retries, and outside any transaction',
    kept('runsAgain'),
  );
});

describe('liveness', () => {
  it('no call fails without a fault, a rollback, an ended lease or a deadlock', kept('refusedForCause'));
  it('each refusal has its code, gives its cause and names a way out', kept('explained'));
  it('every call settles', kept('nothingHangs'));
  it('every connection comes back', kept('allComesBack'));
  it('no failure escapes to the process', kept('nothingEscapes'));
});

describe('faults that were found', () => {
  it.each(Object.entries(ONCE_BROKEN))('%s', async (_, program) => {
    const record = await run(program);
    if (record.violation) expect.fail(reportOf(program, record));
  });
});

it('has a test above for each promise that the oracle knows', () => {
  expect([...named].sort()).toEqual([...CHECKS].sort());
});

describe.runIf(IS_WHOLE)('the programs reach, in the transaction machine,', () => {
  it('every state', () => expect(coverage.transaction.missedStates).toEqual([]));
  it('every transition', () => expect(coverage.transaction.missedTransitions).toEqual([]));
});
