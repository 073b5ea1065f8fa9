import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { getShortestPaths } from 'xstate/graph';
import { IS_DEEP } from './deep.js';
import { FACTS } from './machines/facts.js';
import { sideBySide } from './machines/side-by-side.js';
import { statechart, statechartEvents } from './machines/statecharts.js';
import { eventsFor, eventsIn, labelOf, MACHINES, transitionsOf } from './machines/transitions.js';

const runs = (quick) => (IS_DEEP ? { numRuns: 50 * quick } : { numRuns: quick, seed: 1 });

describe('the table and createActor give the same states and actions', { timeout: 600_000 }, () => {
  describe.each(MACHINES)('for the $id machine', (machine) => {
    const ways = getShortestPaths(machine, {
      events: eventsIn(machine),
      serializeState: ({ value }) => JSON.stringify(value),
    }).map(({ steps }) => steps.slice(1).map(({ event }) => event));

    test('on random events with random facts, from any state', () => {
      const event = fc.tuple(fc.constantFrom(...machine.events), FACTS[machine.id]);
      const events = fc.array(
        event.map(([type, facts]) => ({ ...facts, type })),
        { maxLength: 30, size: 'max' },
      );
      const run = sideBySide(machine);
      fc.assert(
        fc.property(fc.constantFrom(...ways), events, (way, more) => run([...way, ...more])),
        runs(150),
      );
    });

    test('on every transition, in every state', () => {
      const taken = new Set();
      const run = sideBySide(machine, taken);
      for (const { event } of eventsFor(machine)) for (const way of ways) run([...way, event]);
      expect(taken).toEqual(new Set(transitionsOf(machine).map(labelOf)));
    });
  });

  test('for any random statechart that the table accepts', () => {
    const accepted = (machine) => {
      try {
        return sideBySide(machine);
      } catch (error) {
        expect(error.message).toMatch('The interpreter does not implement');
        fc.pre(false);
      }
    };
    fc.assert(
      fc.property(statechart, statechartEvents, (machine, events) => {
        accepted(machine)(events.filter(({ type }) => machine.events.includes(type)));
      }),
      runs(200),
    );
  });
});
