import { createMachine } from 'xstate';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { conversationChart } from '../../src/machines/conversation.js';
import { play, scripts } from './conversation/play.js';
import { MachineCoverage } from './shared/coverage.js';
import { IS_WHOLE, shareOf, SHRINKS } from './shared/effort.js';

const conversationMachine = createMachine(conversationChart.config, conversationChart.implementations);

// The pause between two cancels is to follow the virtual clock too.
vi.mock('../../src/runtime/real-timers.js', async (original) => ({
  ...(await original()),
  realSetTimeout: (...args) => setTimeout(...args),
  realClearTimeout: (timer) => clearTimeout(timer),
}));

beforeAll(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] }));
afterAll(() => void vi.useRealTimers());

const isFromServer = (error) => error?.severity === 'ERROR';
const wasGivenUp = ({ outcomes: [{ error }] }) => error && !isFromServer(error);
const indexOf = (id) => Number(id.slice(1));

const PROMISES = {
  'each request settles once'({ calls, unsettled }) {
    expect(unsettled).toEqual([]);
    expect(calls.filter(({ outcomes }) => outcomes.length !== 1).map(({ id }) => id)).toEqual([]);
  },
  'each gets its own answer'({ calls }) {
    for (const { id, form, outcomes } of calls) {
      const [{ error, rows }] = outcomes;
      if (!error) expect(rows).toEqual(form.startsWith('a BEGIN') ? [] : [{ id }]);
      // An error with no id is that of a statement of the pool's.
      else if (isFromServer(error)) expect([id, '']).toContain(error.message);
      expect(['26000', '42P05']).not.toContain(error?.code);
    }
  },
  'nothing runs twice, or out of its turn'({ server, calls }) {
    const ids = server.ran.map(({ id }) => id);
    expect(ids).toEqual([...new Set(ids)]);
    const order = ids.map(indexOf).filter((index) => !calls[index].isBatched);
    expect(order).toEqual(order.toSorted((a, b) => a - b));
  },
  'nothing is sent once it is being closed'({ server, calls }) {
    expect(server.ran.filter(({ id }) => calls[indexOf(id)].closed)).toEqual([]);
  },
  'nothing runs after a failed BEGIN'({ server, calls }) {
    expect(server.ran.filter(({ id, status }) => calls[indexOf(id)].transaction && status !== 'T')).toEqual(
      [],
    );
  },
  "nothing runs with settings other than its caller's"({ server, calls }) {
    expect(server.ran.filter(({ id, setting }) => setting !== calls[indexOf(id)].wanted)).toEqual([]);
  },
  'a cancel never hits a later request'({ cancelled, calls, mayTimeOut }) {
    for (const id of cancelled) if (id) expect(wasGivenUp(calls[indexOf(id)]), id).toBeTruthy();
    const hit = calls.filter(({ outcomes: [{ error, closed }] }) => error?.code === '57014' && !closed);
    if (!mayTimeOut) expect(hit).toEqual([]);
  },
};

describe('the real adapter and pg, against a scripted server that answers, fails, cancels and cuts in any order', () => {
  const coverage = new MachineCoverage(conversationMachine.root);
  const seen = { cancelsThatHit: 0, failedBegins: 0 };

  it(
    Object.keys(PROMISES).join('; '),
    async () => {
      const property = fc.asyncProperty(scripts, async (script) => {
        const story = await play(script, (transition) => coverage.record(transition));
        for (const check of Object.values(PROMISES)) check(story);
        seen.cancelsThatHit += story.cancelled.length;
        seen.failedBegins += story.calls.filter(
          ({ outcomes: [{ error }] }) => error?.code === '0A000' && !error.message,
        ).length;
      });
      const numRuns = Number(process.env.RUNS ?? shareOf(1000));
      await fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns, endOnFailure: !SHRINKS });
    },
    600_000,
  );

  it.runIf(IS_WHOLE)('takes every transition of the chart', () => {
    expect(coverage.missedTransitions).toEqual([]);
    expect(Math.min(...Object.values(seen))).toBeGreaterThan(10);
  });
});
