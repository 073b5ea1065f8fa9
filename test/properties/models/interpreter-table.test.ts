// What the comparison with XState cannot see: the table's own words, its observers and its ways of running.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { setup } from '../../../src/machines/chart.js';
import { Actor } from '../../../src/runtime/interpreter/actor.js';
import { once } from '../../../src/runtime/once.js';
import { compile } from '../../../src/runtime/interpreter/table.js';

function tableOf(states, root = {}) {
  const chart = setup({ guards: { may: ({ event }) => event.may }, actions: { note() {} } }).createMachine({
    id: 'door',
    initial: 'shut',
    states,
    ...root,
  });
  return compile(chart, { note: (log, detail) => log.push(detail) });
}

const DOOR = {
  shut: { on: { PUSH: [{ guard: 'may', target: 'open', actions: 'note' }, { actions: 'note' }] } },
  open: { on: { PULL: 'shut', SLAM: { guard: 'may', target: 'shut' } } },
};

/** Takes a shut door through every kind of row and back, and gives what could be seen of that. */
function round(table) {
  const [facts, log, seen] = [{}, [], []];
  const actor = new Actor(table, log, facts);
  actor.observer = (event, move) => seen.push(`${actor.state.value}: ${move?.label ?? `no ${event}`}`);
  const events = [['PULL'], ['PUSH'], ['PUSH', true], ['SLAM'], ['KNOCK'], ['PULL']];
  const taken = events.map(([event, may = false], index) => ((facts.may = may), actor.send(event, index)));
  return { taken, log, seen };
}
const ROUND = {
  taken: [false, true, true, false, false, true],
  log: [1, 2],
  seen: [
    'shut: no PULL',
    'shut: shut --PUSH--> shut',
    'shut: shut --PUSH [may]--> open',
    'open: no SLAM',
    'open: no KNOCK',
    'open: open --PULL--> shut',
  ],
};

/** Has the making of code from strings go through `make`. */
function stubFunction(make) {
  vi.stubGlobal('Function', new Proxy(Function, { construct: make }));
  onTestFinished(() => void vi.unstubAllGlobals());
}

describe('an actor', () => {
  test('tells its observer of each event beforehand, before and after its table is unrolled', () => {
    const table = tableOf(DOOR);
    expect(round(table)).toEqual(ROUND);
    const make = vi.fn((target, args) => new target(...args));
    stubFunction(make);
    for (let count = 0; count < 1000; count++) round(table);
    expect(make).toHaveBeenCalledOnce();
    expect(round(table)).toEqual(ROUND);
  });

  test('does the same where making code from strings is forbidden', () => {
    stubFunction(() => {
      throw new EvalError('Forbidden.');
    });
    expect(round(tableOf(DOOR))).toEqual(ROUND);
  });

  test('does not hide any other failure to make code', () => {
    stubFunction(() => {
      throw new SyntaxError('A slip.');
    });
    expect(() => round(tableOf(DOOR))).toThrow('A slip.');
  });

  test('is counted in its present state', () => {
    const [table, tally] = [tableOf(DOOR), new Int32Array(2)];
    const [actor] = [1, 2, 3].map(() => new Actor(table, [], { may: true }, tally));
    actor.send('PUSH');
    expect([...tally]).toEqual([2, 1]);
  });
});

describe('a table', () => {
  test('is made once, and only when it is asked for', () => {
    const make = vi.fn(() => tableOf(DOOR));
    const table = once(make);
    expect(make).not.toHaveBeenCalled();
    expect(table()).toBe(table());
  });

  test('makes the rows for an event once', () => {
    const table = tableOf(DOOR);
    expect(table.rowsFor('PUSH')).toBe(table.rowsFor('PUSH'));
  });

  test('lets a state keep an event from its parent', () => {
    const states = { shut: { on: { PUSH: undefined } }, open: {} };
    const actor = new Actor(tableOf(states, { on: { PUSH: '.open' } }), [], {});
    actor.send('PUSH');
    expect(actor.state.value).toBe('shut');
  });

  test('tells a sibling from a state whose id is much the same', () => {
    const states = { shut: { on: { PUSH: 'open' } }, open: {}, other: { id: 'pen' } };
    expect(tableOf(states).rowsFor('PUSH')[0].target.value).toBe('open');
  });

  test.each([
    [{ shut: { on: { PUSH: 'ajar' } } }, {}, 'The chart has no state "ajar" in "door".'],
    [{ shut: { on: { PUSH: '.ajar' } } }, {}, 'The chart has no state "ajar" in "door.shut".'],
    [{ shut: { on: { PUSH: '#ajar' } } }, {}, 'The chart has no state "#ajar" in "door".'],
    [{ shut: {} }, { on: { PUSH: 'shut' } }, 'The chart has no state "shut"'],
    [{ open: {} }, {}, 'The chart has no state "shut" in "door".'],
    [
      { shut: { route: {} } },
      {},
      'The interpreter does not implement route, used by "door.shut". ' +
        'Use plain events, named guards and named actions.',
    ],
    [{ shut: { entry: 'note' } }, {}, 'entry actions in the initial state of "door".'],
    [{ shut: { entry: ['note', ['note']] } }, {}, 'inline, built-in or parameterised actions'],
  ])('is refused with what is wrong, and where (%#)', (states, root, message) => {
    expect(() => tableOf(states, root)).toThrow(message);
  });
});
