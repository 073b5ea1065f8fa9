import type { State } from './table.js';

type Send = (event: string, detail?: unknown) => boolean;
type Handler = (actor: unknown, event: string, detail?: unknown) => boolean;
type Pick = (event: string) => Handler;

/** Unrolling takes milliseconds, which a process that handles few events would never win back. */
const HOT_AFTER_EVENTS = 2000;

const IGNORE = 'actor.observer?.(event, undefined); return false;';

/** Gives each distinct value a name of its own, for the source to use. */
class Names<Value> extends Map<Value, string> {
  of(value: Value, prefix: string): string {
    if (!this.has(value)) this.set(value, `${prefix}${this.size}`);
    return this.get(value)!;
  }
}

/**
 * `Actor.walk` with its loops written out for one table. In the loops, one call site serves every guard and
 * action, so V8 inlines none of them; here each has a site of its own.
 */
export function unroll<Subject>(initial: State<Subject>): Pick {
  const states = new Set([initial]);
  for (const state of states)
    for (const event of initial.events) for (const { target } of state.rowsFor(event)) states.add(target);
  const constants = new Names<unknown>();
  const functions = new Names<string>();

  const cellOf = (state: State<Subject>, event: string): string => {
    const rows = state.rowsFor(event).map(({ guard, target, actions }, index) => {
      const steps = [
        `actor.observer?.(event, actor.state.rowsFor(event)[${index}]);`,
        target === state ? '' : `actor.enter(${constants.of(target, 'state')});`,
        ...actions.map((action) => `${constants.of(action, 'action')}(actor.subject, detail);`),
      ];
      return `${guard ? `if (${constants.of(guard, 'guard')}(actor))` : ''} { ${steps.join(' ')} return true; }`;
    });
    return functions.of(`(actor, event, detail) => { ${rows.join('\n')} ${IGNORE} }`, 'cell');
  };
  const handlerOf = (event: string): string => {
    const cases = [...states]
      .filter((state) => state.rowsFor(event).length > 0)
      .map((state) => `case ${state.id}: return ${cellOf(state, event)}(actor, event, detail);`);
    return functions.of(
      `(actor, event, detail) => { switch (actor.state.id) { ${cases.join('\n')} } ${IGNORE} }`,
      'on',
    );
  };
  // By event first, in a function small enough to inline: most callers name theirs, so V8 settles the choice.
  const cases = initial.events.map((event) => `case ${JSON.stringify(event)}: return ${handlerOf(event)};`);

  const source = `'use strict';
    const [${[...constants.values()].join()}] = constants;
    ${[...functions].map(([code, name]) => `const ${name} = ${code};`).join('\n')}
    const ignore = (actor, event) => { ${IGNORE} };
    return (event) => { switch (event) { ${cases.join('\n')} } return ignore; };`;
  return define<Pick>(source, { constants: [...constants.keys()] });
}

function define<Made>(source: string, values: Record<string, unknown>): Made {
  // eslint-disable-next-line @typescript-eslint/no-implied-eval -- made of the table alone, never of input
  return (new Function(...Object.keys(values), source) as (...args: unknown[]) => Made)(
    ...Object.values(values),
  );
}

/** Undefined where the process forbids making code from strings. */
export function unrolledWhenHot<Subject>(initial: State<Subject>, walk: Send): Send | undefined {
  // Each table has a function of its own, so that V8 sees each call in it lead to one place. The unrolled `pick`
  // hides the first and does not overwrite it, so V8 takes it for a constant.
  const source = `'use strict';
    const table = Object.create({ pick: () => warmUp });
    let count = 0;
    function warmUp(actor, event, detail) {
      if (++count === ${HOT_AFTER_EVENTS}) table.pick = unroll();
      return walk.call(actor, event, detail);
    }
    return function send(event, detail) {
      return table.pick(event)(this, event, detail);
    };`;
  try {
    return define<Send>(source, { walk, unroll: () => unroll(initial) });
  } catch (error) {
    if (!(error instanceof EvalError)) throw error;
    return undefined;
  }
}
