import fc from 'fast-check';
import { createMachine } from 'xstate';

const EVENTS = ['A', 'B', 'C'];

/** A tree of up to three levels, each node a leaf or with two children. */
const tree = (levels) =>
  levels === 0
    ? fc.constant({})
    : fc.oneof(
        { weight: 1, arbitrary: fc.constant({}) },
        {
          weight: 2,
          arbitrary: fc.record({
            isParallel: fc.constantFrom(false, false, true),
            children: fc.tuple(tree(levels - 1), tree(levels - 1)),
          }),
        },
      );

const transition = fc.record({
  source: fc.nat(),
  target: fc.option(fc.nat()),
  event: fc.constantFrom(...EVENTS),
  guard: fc.constantFrom(undefined, 'left', 'right'),
});

function build([first, second, transitions]) {
  const actions = {};
  const action = (name) => ((actions[name] = () => {}), name);
  const nodes = [];
  const configOf = ({ isParallel, children }, id) => {
    const config = { id, on: {}, entry: action(`enter ${id}`), exit: action(`exit ${id}`) };
    nodes.push(config);
    if (!children) return config;
    config.states = Object.fromEntries(
      children.map((child, index) => [id + index, configOf(child, id + index)]),
    );
    return Object.assign(config, isParallel ? { type: 'parallel' } : { initial: `${id}0` });
  };
  const states = {
    start: { on: { A: 'p', B: 'q', C: 'q' } },
    p: configOf(first, 'p'),
    q: configOf(second, 'q'),
    end: { id: 'end', type: 'final', entry: action('finish') },
  };
  const targets = [...nodes, states.end];
  transitions.forEach(({ source, target, event, guard }, index) => {
    (nodes[source % nodes.length].on[event] ??= []).push({
      guard,
      target: target === null ? undefined : `#${targets[target % targets.length].id}`,
      actions: action(`take ${index}`),
    });
  });
  const guards = { left: ({ event }) => event.left, right: ({ event }) => event.right };
  return createMachine({ id: 'random', initial: 'start', states }, { actions, guards });
}

/** Statecharts with nested and parallel states, and guarded transitions between any two of them. */
export const statechart = fc
  .tuple(tree(2), tree(2), fc.array(transition, { minLength: 3, maxLength: 10 }))
  .map(build);

export const statechartEvents = fc.array(
  fc.record({ type: fc.constantFrom(...EVENTS), left: fc.boolean(), right: fc.boolean() }),
  { minLength: 15, maxLength: 15 },
);
