import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { createMachine } from 'xstate';
import { CHARTS } from '../../scripts/statecharts/charts.js';
import { generate, ROOT } from '../../scripts/statecharts/files.js';
import { changesOf, leavesOf } from '../../scripts/statecharts/model.js';
import { transactionMachine } from '../../src/machines/index.js';
import { MACHINES } from '../properties/models/machines/transitions.js';

const committed = (path) => readFileSync(new URL(path, ROOT), 'utf8').replaceAll('\r', '');

/** The connection's chart, for its machine after `change`. */
function changed(change) {
  const config = JSON.parse(JSON.stringify(CHARTS[0].machine.config));
  change(config.states);
  return [{ ...CHARTS[0], machine: createMachine(config) }];
}

it('has committed statecharts that are those of the machines', async () => {
  const files = await generate();
  const stale = [...files].filter(([path, text]) => committed(path) !== text).map(([path]) => path);
  expect(files.size).toBe(3 * MACHINES.length);
  expect(stale, 'These are stale: run `npm run statecharts`, and commit them').toEqual([]);
});

it('draws another picture when a transition changes', async () => {
  const [before, after] = await Promise.all([
    generate(changed(() => {})),
    generate(changed((states) => (states.stolen.on.PARDON = 'idle'))),
  ]);
  for (const [path, text] of after) expect(text, path).not.toBe(before.get(path));
  expect(after.get('models/statecharts/connection.svg')).toContain('PARDON → idle');
});

it('refuses to leave a new state out, or to claim a transition that is not there', async () => {
  await expect(generate(changed((states) => (states.napping = {})))).rejects.toThrow(/"napping".*charts\.ts/);
  await expect(generate(changed((states) => delete states.forgotten.on.BROKEN))).rejects.toThrow(
    /no transition from "forgotten" to "expired"/,
  );
});

it('draws the transitions of a nested state once, from its frame', () => {
  const svg = committed('models/statecharts/lease.svg');
  expect(svg.match(/BROKEN → broken/g)).toHaveLength(1);
  expect(svg).toMatch(/data-from="held">\s*<title>BROKEN → broken/);
});

it('says on each state of a transaction what becomes of a call and of a block', () => {
  const cards = committed('models/statecharts/transaction.svg').split('<g class="state"');
  for (const { key, meta } of leavesOf(transactionMachine.root)) {
    const card = cards.find((each) => each.startsWith(` data-state="${key}"`));
    expect(card).toContain(`call: ${meta.call} · block: ${meta.block}`);
  }
});

describe.each(CHARTS)('$title', ({ machine, group, leadingFrames }) => {
  it("is in a form for Stately's editor that builds the same machine", async () => {
    const { machine: imported } = await import(`../../models/statecharts/${machine.id}.js`);
    expect(imported.config).toEqual(machine.config);
  });

  it('accounts for every change of state', () => {
    // The dashboard's copy has the same layout, and spells out each arrow and note in a tooltip.
    const svg = committed(`src/inspect/dashboard/page/${machine.id}.svg`);
    const tooltips = [...svg.matchAll(/data-(?:from|state)="(\w+)">(?:(?!<\/g>)[^])*?<title>([^<]*)/g)];
    const drawn = tooltips.flatMap(([, source, lines]) =>
      lines.split('\n').map((line) => `${source} ${line}`),
    );
    const expected = changesOf(machine.root, leadingFrames)
      .filter(({ source, target }) => !(target === group?.target && group.states.includes(source)))
      .map(({ source, event, guard, target }) =>
        [source, event, guard, '→', target].filter(Boolean).join(' '),
      );
    expect(drawn.filter((line) => line.includes('→')).sort()).toEqual(expected.sort());
  });
});
