import { describe, expect, test } from 'vitest';
import * as xstate from 'xstate';
import { compile } from '../../../src/runtime/interpreter/table.js';

const { and, assign, createMachine, fromPromise, not, or, stateIn } = xstate;
const nothing = () => {};

function compiled(
  { a = {}, b = {}, root = {}, actions = {}, guards = {} },
  implementations = { act: nothing },
) {
  const machine = createMachine(
    { id: 'm', initial: 'a', states: { a: { on: { GO: 'b' }, ...a }, b }, ...root },
    { actions: { act: nothing, ...actions }, guards: { may: () => true, ...guards } },
  );
  return () => compile(machine, implementations);
}

const going = (transition) => ({ a: { on: { GO: transition } } });
const nested = (states, more) => ({ b: { initial: 'x', states: { x: {}, ...states }, ...more } });
const regions = (left, right, more) => ({ b: { type: 'parallel', states: { left, right }, ...more } });
const region = (id, on) => ({ initial: 'x', states: { x: { on }, y: { id } } });

const BUILT_IN_ACTIONS = {
  assign: assign({}),
  cancel: xstate.cancel('id'),
  emit: xstate.emit({ type: 'E' }),
  enqueueActions: xstate.enqueueActions(nothing),
  forwardTo: xstate.forwardTo('child'),
  log: xstate.log('text'),
  raise: xstate.raise({ type: 'GO' }),
  sendParent: xstate.sendParent({ type: 'E' }),
  sendTo: xstate.sendTo('child', { type: 'E' }),
  spawnChild: xstate.spawnChild('child'),
  stopChild: xstate.stopChild('child'),
};
const BUILT_IN_GUARDS = { and: and(['may']), or: or(['may']), not: not('may'), stateIn: stateIn('a') };
const ACTIONS = 'inline, built-in or parameterised actions';
const GUARDS = 'inline or built-in guards';

/** What is used, how, and what the refusal calls it if not the same. */
const FEATURES = [
  ['context', { root: { context: { count: 0 } } }],
  ['after', { b: { after: { 10: 'a' } } }],
  ['always', { b: { always: 'a' } }],
  ['invoke', { b: { invoke: { src: fromPromise(async () => {}) } } }],
  ['onDone', nested({}, { onDone: 'a' })],
  ['output', { b: { type: 'final', output: 1 } }],
  ['history', nested({ back: { type: 'history' } })],
  ['deep history', nested({ back: { history: 'deep' } }), 'history'],
  ['actions on an initial transition', nested({}, { initial: { target: 'x', actions: 'act' } })],
  ['nested final states', nested({ end: { type: 'final' } })],
  ['final regions', { root: { type: 'parallel', initial: undefined }, a: { on: {} }, b: { type: 'final' } }],
  ['exit actions at the end', { b: { type: 'final', exit: 'act' } }],
  ['exit actions of the root', { root: { exit: 'act' } }, 'exit actions at the end'],
  ['entry actions in the initial state', { a: { entry: 'act' } }],
  ['wildcard events', { b: { on: { '*': 'a' } } }],
  ['partial wildcards', { b: { on: { 'GO.*': 'a' } } }, 'wildcard events'],
  ['routes', { b: { id: 'b', route: {} } }, ''],
  ['reenter', going({ target: 'a', reenter: true })],
  ['multiple targets', { ...regions(region('l'), region('r')), ...going({ target: ['#l', '#r'] }) }],
  ['one event in two regions', regions(region('l', { E: 'y' }), region('r', { E: 'y' }))],
  ['transitions between the regions', regions(region('l', { E: '#r' }), region('r'))],
  ['an inline action', going({ actions: nothing }), ACTIONS],
  ['an inline entry action', { b: { entry: nothing } }, ACTIONS],
  ['an inline exit action', { b: { exit: nothing } }, ACTIONS],
  ['an action with params', going({ actions: { type: 'act', params: 1 } }), ACTIONS],
  ['an action that is not declared', going({ actions: 'other' }), ACTIONS],
  ['an inline guard', going({ guard: () => true }), GUARDS],
  ['a guard with params', going({ guard: { type: 'may', params: 1 } }), GUARDS],
  ['a guard that is not declared', going({ guard: 'other' }), GUARDS],
  ['a guard that names another', { ...going({ guard: 'alias' }), guards: { alias: 'may' } }, GUARDS],
  ...Object.entries(BUILT_IN_ACTIONS).flatMap(([name, act]) => [
    [`${name}()`, going({ actions: act }), ACTIONS],
    [`${name}() under a name`, { ...going({ actions: 'act' }), actions: { act } }, ACTIONS],
  ]),
  ...Object.entries(BUILT_IN_GUARDS).flatMap(([name, guard]) => [
    [`${name}()`, going({ guard }), GUARDS],
    [`${name}() under a name`, { ...going({ guard: 'named' }), guards: { named: guard } }, GUARDS],
  ]),
];

describe('the interpreter', () => {
  test('accepts the machine that the cases below are made from', () => {
    const parts = {
      ...going({ guard: 'may', target: 'b', actions: 'act' }),
      ...regions(region('l'), region('r')),
    };
    expect(compiled(parts)().value).toBe('a');
  });

  test.for(FEATURES)('refuses %s', ([feature, parts, calledThus = feature]) => {
    expect(compiled(parts)).toThrow(`The interpreter does not implement ${calledThus}`);
  });

  test('says which state uses what it refuses', () => {
    expect(compiled({ b: { always: 'a' } })).toThrow('used by "m.b"');
  });

  test('refuses a machine with an action that the runtime lacks', () => {
    expect(compiled(going({ actions: 'act' }), {})).toThrow('names the action "act": implement it');
  });
});
