import { describe, expect, test } from 'vitest';
import { IS_DEEP } from './deep.js';
import { check, readModel } from './tla/checker.js';
import { replay } from './tla/replay.js';

const MODELS = ['death', 'unfenced', 'outage', 'shutdown', ...(IS_DEEP ? ['crowd', 'everything'] : [])];

describe.each(MODELS)('the TLA+ specification with %s.cfg', { timeout: 1_800_000 }, (name) => {
  const cfg = readModel(`${name}.cfg`);
  let result;
  const checked = () => (result ??= check(cfg));

  test('keeps the promises that it lists', async ({ annotate }) => {
    const { verdict, explanation, warnings, states } = checked();
    await annotate(`${states} states`);
    expect(verdict, explanation).toBe('holds');
    expect(warnings).toEqual([]);
  });

  test('takes the same steps as the runtime, no more and no fewer', async ({ annotate }) => {
    const { states, moves } = await replay(cfg, checked().dot);
    await annotate(`${states} states, ${moves} moves`);
    expect(states).toBeGreaterThan(50);
  });
});
