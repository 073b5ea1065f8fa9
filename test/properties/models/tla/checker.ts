import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { check_spec_with_options, initSync } from 'tla-checker';

const require = createRequire(import.meta.url);
initSync({ module: readFileSync(require.resolve('tla-checker/tla_checker_bg.wasm')) });

export const MODELS = new URL('../../../../models/', import.meta.url);
export const readModel = (file) => readFileSync(new URL(file, MODELS), 'utf8');
export const SPEC = readModel('Leasehold.tla');
export const TRANSACTION_SPEC = readModel('transaction/Transaction.tla');

export function edited(spec, pattern, replacement) {
  const result = spec.replace(pattern, replacement);
  assert.notEqual(result, spec);
  return result;
}

/** The same configuration with other values for some constants. */
export function withConstants(cfg, constants) {
  return Object.entries(constants).reduce(
    (text, [name, value]) => text.replace(new RegExp(`${name} = .*`), `${name} = ${value}`),
    cfg,
  );
}

/** The same constants, and other things to check. */
export const withChecks = (cfg, checks) => cfg.replace(/^(INVARIANT|PROPERT)[^]*/m, checks);

/** Reads lines of `name = value`, with sets and sequences as arrays. */
export function parseValues(lines) {
  const toJson = (value) =>
    value
      .replace(/TRUE|FALSE/g, (word) => word.toLowerCase())
      .replace(
        /<<|>>|[{}[\]]/g,
        (mark) => ({ '<<': '[', '>>': ']', '{': '[', '}': ']', '[': '{', ']': '}' })[mark],
      )
      .replace(/(\w+) \|->/g, '"$1":');
  const pairs = [...lines.matchAll(/^\s*(\w+) ?= ?(.*)$/gm)];
  return Object.fromEntries(pairs.map(([, name, value]) => [name, JSON.parse(toJson(value))]));
}

/** Runs the model checker. `dot` is the whole graph of states. */
export function check(cfg, spec = SPEC) {
  const options = { cfg_source: cfg, max_states: 1e6, max_depth: 1000, export_dot: true, dot_mode: 'full' };
  const result = JSON.parse(check_spec_with_options(spec, JSON.stringify(options)));
  return {
    verdict: result.success ? 'holds' : result.error_type,
    explanation: [result.error_message, ...(result.trace ?? [])].join('\n'),
    warnings: result.warnings,
    states: result.states_explored,
    dot: result.dot,
  };
}
