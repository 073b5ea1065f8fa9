import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { IS_DEEP } from './deep.js';
import {
  check,
  edited,
  MODELS,
  readModel,
  TRANSACTION_SPEC,
  withChecks,
  withConstants,
} from './tla/checker.js';
import { NOT_SPECIFIED } from './tla/graph.js';
import { replayTransaction } from './tla/replay-transaction.js';

const BROKEN = readdirSync(new URL('transaction/', MODELS)).filter((file) => file.startsWith('broken-'));
const read = (file) => readModel(`transaction/${file}`);
const graphOf = (cfg, spec = TRANSACTION_SPEC) => check(withChecks(cfg, ''), spec).dot;

describe.each(['block', 'savepoint', ...(IS_DEEP ? ['everything'] : [])])(
  'the TLA+ specification of a transaction with %s.cfg',
  { timeout: 1_800_000 },
  (name) => {
    const cfg = read(`${name}.cfg`);
    let result;
    const checked = () => (result ??= check(cfg, TRANSACTION_SPEC));

    test('is all or nothing, and leaves nothing pending', () => {
      const { verdict, explanation, warnings } = checked();
      expect(verdict, explanation).toBe('holds');
      expect(warnings).toEqual([]);
    });

    test('takes the same steps as the runtime, no more and no fewer', async ({ annotate }) => {
      const { states, moves } = await replayTransaction(cfg, checked().dot);
      await annotate(`${states} states, ${moves} moves`);
      expect(states).toBe(checked().states);
    });
  },
);

describe('the checker refutes', () => {
  test.each(BROKEN)('%s, and only for its flaw', (file) => {
    const cfg = read(file);
    expect(check(cfg, TRANSACTION_SPEC).verdict).toBe('InvariantViolation');
    expect(check(withConstants(cfg, { Flaw: '"none"' }), TRANSACTION_SPEC).verdict).toBe('holds');
  });

  test.each(['Ends', 'Answers'])('without the fairness of %s, that everything settles', (action) => {
    const cfg = withConstants(read('block.cfg'), { Writes: '{"outsider"}' });
    const unfair = edited(TRANSACTION_SPEC, new RegExp(`.*WF_world\\(${action}.*\n`), '');
    expect(check(cfg, unfair).verdict).toBe('LivenessViolation');
  });
});

describe('the replay of a transaction fails', () => {
  const cfg = withConstants(read('block.cfg'), { Writes: '{"own"}' });

  test.each(BROKEN)('if the specification alone is %s', async (file) => {
    await expect(replayTransaction(read(file), graphOf(read(file)))).rejects.toThrow(NOT_SPECIFIED);
  });

  test('if the specification alone gains a step', async () => {
    const lax = edited(TRANSACTION_SPEC, '<<"open", "none">> /\\ world.leased', '<<"open", "none">>');
    await expect(replayTransaction(cfg, graphOf(cfg, lax))).rejects.toThrow('The runtime does not make');
  });

  test('if the runtime alone changes', async () => {
    const dot = graphOf(cfg);
    await expect(replayTransaction(cfg, dot)).resolves.toMatchObject({ isComplete: true });
    await expect(replayTransaction(cfg, dot, { adapter: { fenced: false } })).rejects.toThrow(NOT_SPECIFIED);
  });
});
