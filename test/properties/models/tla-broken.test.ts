import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { check, edited, MODELS, readModel, SPEC, withChecks, withConstants } from './tla/checker.js';
import { NOT_SPECIFIED } from './tla/graph.js';
import { replay } from './tla/replay.js';

const SMALL = { Size: 1, Owners: '{"a", "b"}' };
const small = (file, checks = '') => withChecks(withConstants(readModel(file), SMALL), checks);

describe('the checker refutes', () => {
  test.each(readdirSync(MODELS).filter((file) => file.startsWith('broken-')))('%s', (file) => {
    const cfg = readModel(file);
    expect(check(cfg).verdict).toBe(cfg.includes('PROPERTY') ? 'LivenessViolation' : 'InvariantViolation');
  });

  test.each([
    ['LetsGo', 'WaiterIsSettled', 'outage.cfg'],
    ['Reaps', 'DeadOwnerGivesBack', 'death.cfg'],
    ['BackoffEnds', 'ServesAfterOutage', 'outage.cfg'],
    ['OutageEnds', 'ServesAfterOutage', 'outage.cfg'],
    ['Deadline', 'CloseFinishes', 'shutdown.cfg'],
    ['Answers', 'ExclusiveFinishes', 'shutdown.cfg'],
  ])('without the fairness of %s, that %s', (action, property, file) => {
    // Only a holder who never lets go needs a second owner to keep waiting.
    const Owners = action === 'LetsGo' ? SMALL.Owners : '{"a"}';
    const cfg = withConstants(small(file, `PROPERTY ${property}`), { Owners });
    const unfair = edited(SPEC, new RegExp(`.*F_vars\\(${action}.*\n`), '');
    expect(check(cfg).verdict).toBe('holds');
    expect(check(cfg, unfair).verdict).toBe('LivenessViolation');
  });
});

describe('the replay fails', () => {
  test.each(['no-fencing', 'lifo-waiters', 'closing-not-counted', 'no-reset'])(
    'if the specification alone has the flaw %s',
    async (flaw) => {
      const cfg = withConstants(small('death.cfg'), { Flaw: `"${flaw}"` });
      await expect(replay(cfg, check(cfg).dot)).rejects.toThrow(NOT_SPECIFIED);
    },
  );

  test('if the specification alone gains a step', async () => {
    const cfg = small('death.cfg');
    const lax = edited(SPEC, 'GiveUp(o) == Waits(o) /\\ IsAlive(o)', 'GiveUp(o) == Waits(o)');
    await expect(replay(cfg, check(cfg, lax).dot)).rejects.toThrow('The runtime does not make');
  });

  test('if the runtime alone changes', async () => {
    const cfg = small('death.cfg');
    const { dot } = check(cfg);
    await expect(replay(cfg, dot)).resolves.toMatchObject({ isComplete: true });
    await expect(replay(cfg, dot, { adapter: { isDirty: () => false } })).rejects.toThrow(NOT_SPECIFIED);
  });
});
