import assert from 'node:assert/strict';
import { createActor } from 'xstate';
import { Actor } from '../../../../src/runtime/interpreter/actor.js';
import { compile } from '../../../../src/runtime/interpreter/table.js';
import { unroll } from '../../../../src/runtime/interpreter/unroll.js';

const recorders = (machine, record) =>
  Object.fromEntries(Object.keys(machine.implementations.actions).map((name) => [name, record(name)]));

/**
 * Gives the function that sends a list of events to a new actor of XState and to new ones of the table, and
 * asserts that they agree after each. It adds the label of each transition taken to `taken`.
 */
export function sideBySide(machine, taken = new Set()) {
  let expected;
  const provided = machine.provide({ actions: recorders(machine, (name) => () => expected.push(name)) });
  const table = compile(
    machine,
    recorders(machine, (name) => (actual) => actual.push(name)),
  );

  const pick = unroll(table);

  return (events) => {
    expected = [];
    const facts = {};
    const reference = createActor(provided).start();
    // `send` walks the table at first, and runs it unrolled into code once it has been used enough.
    const [send, walk, unrolled] = [0, 1, 2].map(() => new Actor(table, [], facts));
    const actors = { send, walk, unrolled };
    unrolled.unrolled = (event) => pick(event)(unrolled, event);
    unrolled.observer = (_, transition) => transition && taken.add(transition.label);

    const compare = () => {
      const snapshot = reference.getSnapshot();
      const { value, status } = snapshot;
      for (const { state, subject: actions } of Object.values(actors)) {
        assert.deepEqual([state.value, state.final, actions.splice(0)], [value, status === 'done', expected]);
        assert.equal(state.meta, Object.values(snapshot.getMeta()).at(-1));
      }
      expected = [];
    };
    compare();
    for (const event of events) {
      Object.assign(facts, event);
      // XState warns of an event sent to an actor that is done; the table must ignore it.
      if (reference.getSnapshot().status === 'active') reference.send(event);
      for (const [method, actor] of Object.entries(actors)) actor[method](event.type);
      compare();
    }
  };
}
