import { beforeAll, describe, expect, it } from 'vitest';
import { Coverage, FOR_OTHER_FLOORS, UNDER_A_CAP, WHEN_NOBODY_WAITS } from './shared/coverage.js';
import { IS_WHOLE, shareOf, SHRINKS } from './shared/effort.js';
import { explore, type Failure } from './simulation/explore.js';
import { THEMES } from './simulation/themes.js';
import { emptyTally, PROMISES, type PromiseName } from './simulation/verdict.js';

// One set of random schedules is run, and every promise is checked in all of them. `npm run test:deep` runs more.
const SEED = 2026;
const SCHEDULES_PER_THEME = 1000;
const MOST_STEPS = 50;
const LEAST_CHECKS = 100;

const tally = emptyTally();
const coverage = new Coverage();
const named = new Set<PromiseName>();
let failure: Failure | undefined;

beforeAll(async () => {
  for (const [index, theme] of Object.keys(THEMES).entries()) {
    failure ??= await explore({
      theme,
      seed: SEED + index,
      runs: shareOf(SCHEDULES_PER_THEME),
      mostSteps: MOST_STEPS,
      tally,
      coverage,
      shrink: SHRINKS,
    });
  }
}, 900_000);

/** The schedules stop at the first broken promise, and that one's test tells the story. */
function kept(promise: PromiseName) {
  named.add(promise);
  return () => {
    if (failure?.promise === promise) expect.fail(failure.report);
    if (!failure && IS_WHOLE)
      expect(tally[promise], 'times that it was checked').toBeGreaterThan(LEAST_CHECKS);
  };
}

describe('safety', () => {
  it('no connection ever has two holders, and the pool never works on one that is held', kept('oneHolder'));
  it('an ended lease reaches nothing', kept('endedReachesNothing'));
  it('sockets open, opening and closing never exceed size, but for leases left after a shrink', kept('size'));
  it('a dirty, broken or stolen connection is never lent as it is', kept('fitToLend'));
  it(
    'every checkout ends once: granted, or timed out on time, aborted or refused with cause',
    kept('checkoutEnds'),
  );
  it(
    'every lease ends once: a second release throws, and one after the pool ended it is harmless',
    kept('leaseEnds'),
  );
  it('a live borrower keeps its connection unless it breaks or is taken by force', kept('keepsLease'));
  it('waiters are served in order, and a newcomer never passes one', kept('order'));
  it('no waiter waits while there is a usable idle connection or a slot to open', kept('noNeedlessWait'));
  it('stat() and connections() agree with what the server and the borrowers see', kept('stat'));
  it('after close no socket, timer or listener is left', kept('nothingLeft'));
  it('each socket is closed once, even one that arrives late, and a removed one never', kept('closedOnce'));
});

describe('liveness', () => {
  it('every waiter is settled, by its timeout at the latest', kept('settles'));
  it("a dead owner's connection comes back, and so does that of a forgotten lease", kept('comesBack'));
  it('exclusive operations, close and every other call finish', kept('operationsFinish'));
  it('after an outage the pool serves again, with no slot lost', kept('recovers'));
});

describe('lending', () => {
  it('idle connections are reused last in, first out', kept('lastInFirstOut'));
  it('nothing is opened for nobody, and no good connection is reset or closed', kept('noWaste'));
  it('a silent connection is pinged before it is lent, and one failed ping has all pinged', kept('verified'));
  it('a connection that is too old, used up, recycled or discarded is not lent again', kept('retired'));
  it('a checkout gets QueueFullError when, and only when, maxWaiting others wait', kept('queueLimit'));
  it(
    'with queueTargetMs, callers are shed when, and only when, waits have stayed above it',
    kept('shedding'),
  );
  it(
    'a hopeless connect fails the oldest waiter, and an outage is retried one at a time',
    kept('connectFailure'),
  );
  it('onConnect holds after a reset, and onCheckout and onCheckin run around every lease', kept('hooks'));
});

describe('owners and blocks', () => {
  it("nested blocks and connection() share the enclosing block's or the owner's connection", kept('sharing'));
  it('blocks side by side on one connection take turns, in order', kept('turns'));
  it(
    'transactions never interleave, wait for their blocks, and resolve only if committed',
    kept('transactions'),
  );
  it('while the pool is pinned, every borrower shares the one connection', kept('pin'));
  it('a lease that its owner leaves behind is reported as a leak', kept('leaks'));
});

describe('the pool as a whole', () => {
  it('an exclusive operation opens and lends nothing, and closes all that it is meant to', kept('exclusive'));
  it('close refuses new checkouts, and lets those already waiting finish', kept('closeRefuses'));
  it('the reaper and its methods flush, retire, ping and keep minSize', kept('upkeep'));
  it('a queue that stands still for ten seconds is reported, at most once a minute', kept('stalls'));
  it('ready() says yes only of a server that has just answered, if it can be asked', kept('readiness'));
  it('no failure escapes to the process, which only a busy pool keeps alive', kept('process'));
});

describe('the schedules', () => {
  it('have a test above for each promise that the oracle knows', () => {
    expect([...named].sort()).toEqual([...PROMISES].sort());
  });

  describe.runIf(IS_WHOLE).each(['pool', 'connection', 'lease'] as const)(
    'reach, in the %s machine,',
    (machine) => {
      it('every state but that of a batched query', () => {
        expect(coverage[machine].missedStates.filter((state) => state !== 'served')).toEqual([]);
      });
      it('every transition that a schedule can cause', () => {
        expect(
          coverage[machine].missedTransitions.filter(
            (label) =>
              !WHEN_NOBODY_WAITS.test(label) && !UNDER_A_CAP.test(label) && !FOR_OTHER_FLOORS.test(label),
          ),
        ).toEqual([]);
      });
    },
  );
});
