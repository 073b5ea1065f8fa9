// `withSettings`: a statement that calls `set_config(…, true)` goes before each of the caller's, under the same Sync.
// Outside a transaction the settings end with that Sync. In one they stay in force, so the values that they replace
// are kept on the server, and put back before a statement with other settings or a savepoint. Hence a rollback to
// any savepoint leaves none in force.
import type { Settings } from '../../../runtime/adapter.js';
import { UsageError } from '../../../runtime/errors.js';
import type { TransactionWatch } from '../transaction-watch.js';
import type { Step } from './request.js';

const SET = 'pg_catalog.set_config';
const GET = 'pg_catalog.current_setting';
/** Set last and put back first, as another role may not be allowed to change the rest. */
const ROLES = ['session_authorization', 'role'];

const keptAt = (index: number): string => `'leasehold.replaced_${index}'`;
const changesRole = (settings: Settings): boolean => ROLES.some((name) => settings.has(name));

function namesOf(settings: Settings | undefined): string[] {
  if (settings === undefined) return [];
  const names = [...settings.keys()];
  return changesRole(settings) ? names.sort((a, b) => ROLES.indexOf(a) - ROLES.indexOf(b)) : names;
}

/** Puts back `undone` settings, and then makes `made` new ones. Names and values are parameters, never SQL. */
function textOf(undone: number, made: number, keepsOld: boolean): string {
  const calls: string[] = [];
  for (let index = undone - 1; index >= 0; index--)
    calls.push(`${SET}($${index + 1}, ${GET}(${keptAt(index)}), true)`);
  for (let index = 0, place = undone + 1; index < made; index++, place += 2) {
    if (keepsOld) calls.push(`${SET}(${keptAt(index)}, ${GET}($${place}, true), true)`);
    calls.push(`${SET}($${place}, $${place + 1}, true)`);
  }
  return `SELECT ${calls.join(', ')}`;
}

/** By the number of settings, for the usual statement: one outside a transaction. */
const usualTexts: string[] = [];

function changeOf(from: Settings | undefined, to: Settings | undefined, keepsOld: boolean): Step {
  const values = namesOf(from);
  const [undone, made] = [values.length, to?.size ?? 0];
  for (const name of namesOf(to)) values.push(name, to!.get(name)!);
  const text =
    undone === 0 && !keepsOld
      ? (usualTexts[made] ??= textOf(0, made, false))
      : textOf(undone, made, keepsOld);
  return { role: 'pool', kind: 'plain', text, values };
}

export function unprotectedError(why: string): UsageError {
  return new UsageError(
    `This query was not sent, as it could run without the settings of withSettings: ${why}`,
  );
}

/** Gives the steps with those that set and put back the settings in between, and notes what they leave in force. */
export function withSettings(
  steps: readonly Step[],
  wanted: Settings | undefined,
  transaction: TransactionWatch,
): Step[] {
  let { isOpen, hasFailed, settings: inForce } = transaction;
  let hasEnded = false;
  const keepsOld = isOpen || steps.length > 1;
  const all: Step[] = [];
  const change = (to: Settings | undefined): void => {
    // A failed transaction runs nothing, and a failure here would have the server skip its rollback.
    if (hasFailed || (to ?? inForce) === undefined) return;
    // They are set again each time, since the last statement may have changed one.
    const isAgain = to === inForce && !changesRole(to!);
    all.push(isAgain ? changeOf(undefined, to, false) : changeOf(inForce, to, keepsOld));
    inForce = to;
  };
  for (const step of steps) {
    const { kind } = step;
    if (kind === 'begin') [isOpen, hasEnded] = [true, false];
    else if (kind === 'savepoint') change(undefined);
    else if (kind === 'commit' || kind === 'rollback' || kind === 'rollback-to') {
      // Deferred triggers run at the commit.
      if (kind === 'commit' && isOpen && inForce !== wanted) change(wanted);
      [inForce, hasFailed] = [undefined, false];
      if (kind !== 'rollback-to') [isOpen, hasEnded] = [false, true];
    } else if (kind !== 'release' && kind !== 'set-transaction') {
      if (hasEnded)
        throw unprotectedError('they end at its COMMIT or ROLLBACK. Send what follows by itself.');
      change(wanted);
    }
    all.push(step);
  }
  transaction.settings = keepsOld ? inForce : undefined;
  return all;
}
