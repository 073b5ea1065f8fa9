import type { State } from './table.js';

type Send = (event: string, detail?: unknown) => boolean;

const IGNORE = 'actor.observer?.(event, undefined); return false;';

/** Gives each distinct value a name of its own, for the source to use. */
class Names<Value> extends Map<Value, string> {
  of(value: Value, prefix: string): string {
    if (!this.has(value)) this.set(value, `${prefix}${this.size}`);
    return this.get(value)!;
  }
}

function unroll<Subject>(initial: State<Subject>): Send {
  const states = new Set([initial]);
  for (const state of states) for (const { target } of Object.values(state.on).flat()) states.add(target);
  const constants = new Names<unknown>();
  const functions = new Names<string>();

  const cellOf = (state: State<Subject>, event: string): string => {
    const rows = state.on[event]!.map(({ guard, target, actions }, index) => {
      const steps = [
        `actor.observer?.(event, actor.state.on[event][${index}]);`,
        target === state ? '' : `actor.enter(${constants.of(target, 'state')});`,
        ...actions.map((action) => `${constants.of(action, 'action')}(actor.subject, detail);`),
      ];
      return `${guard ? `if (${constants.of(guard, 'guard')}(actor))` : ''} { ${steps.join(' ')} return true; }`;
    });
    return functions.of(`(actor, event, detail) => { ${rows.join('\n')} ${IGNORE} }`, 'cell');
  };
  const handlerOf = (event: string): string => {
    const cases = [...states]
      .filter((state) => state.on[event]!.length > 0)
      .map((state) => `case ${state.id}: return ${cellOf(state, event)}(actor, event, detail);`);
    return functions.of(
      `(actor, event, detail) => { switch (actor.state.id) { ${cases.join('\n')} } ${IGNORE} }`,
      'on',
    );
  };
  // By event first, in a function small enough to inline: most callers name theirs, so V8 settles the choice.
  const cases = Object.keys(initial.on).map(
    (event) => `case ${JSON.stringify(event)}: return ${handlerOf(event)};`,
  );

  const source = `'use strict';
    const [${[...constants.values()].join()}] = constants;
    ${[...functions].map(([code, name]) => `const ${name} = ${code};`).join('\n')}
    const ignore = (actor, event) => { ${IGNORE} };
    const pick = (event) => { switch (event) { ${cases.join('\n')} } return ignore; };
    return function send(event, detail) { return pick(event)(this, event, detail); };`;
  // eslint-disable-next-line @typescript-eslint/no-implied-eval -- made of the table alone, never of input
  const define = new Function('constants', source) as (constants: unknown[]) => Send;
  return define([...constants.keys()]);
}

/**
 * `Actor.walk` with its loops written out for one table. In the loops, one call site serves every guard and
 * action, so V8 inlines none of them; here each has a site of its own. Undefined where the process forbids
 * making code from strings.
 */
export function unrolled<Subject>(initial: State<Subject>): Send | undefined {
  try {
    return unroll(initial);
  } catch (error) {
    if (!(error instanceof EvalError)) throw error;
    return undefined;
  }
}
