// Decides what goes before and after a query: a BEGIN or wipe that is due, a savepoint, and settings. If it can, all
// goes under one Sync, where a failure has the server skip the rest. Otherwise the query waits for the answer to what
// goes before it. Either way it does not run unless that has succeeded.
import {
  isTransactionControl,
  statementsIn,
  type PostgresText,
  type StatementKind,
} from '../../../sql/postgres-text.js';
import type { Session } from '../session.js';
import { NO_VALUES, ownRequest, type Request, type Step } from './request.js';
import { unprotectedError, withSettings } from './settings.js';

/** Statements around a query: the first goes before it, and one of the others after it. */
interface Enclosure {
  readonly open: Step;
  readonly keep: Step | undefined;
  readonly undo: string | undefined;
}

const poolStep = (kind: StatementKind, text: string): Step => ({
  role: 'pool',
  kind,
  text,
  values: NO_VALUES,
});

const NAME = 'SAVEPOINT leasehold_statement';

/** A statement that fails takes its transaction with it, and under a pin that is the pin's. */
const SAVEPOINT: Enclosure = {
  open: poolStep('savepoint', NAME),
  keep: poolStep('release', `RELEASE ${NAME}`),
  undo: `ROLLBACK TO ${NAME}; RELEASE ${NAME}`,
};

function enclosureOf(
  request: Request,
  kinds: readonly StatementKind[],
  isApart: boolean,
  { transaction, due }: Session,
): Enclosure | undefined {
  if (transaction.isOpen || due !== undefined) {
    // Releasing our savepoint would take the borrower's along, and the other way round.
    return request.isLone && !transaction.hasFailed && !kinds.some(isTransactionControl)
      ? SAVEPOINT
      : undefined;
  }
  // Settings last for one transaction. In an explicit one, the server refuses what would commit halfway through,
  // such as a procedure or VACUUM.
  const needsBegin = (kind: StatementKind): boolean =>
    !isTransactionControl(kind) && (isApart || kind !== 'plain');
  if (request.settings === undefined || kinds[0] === 'begin' || !kinds.some(needsBegin)) return undefined;
  const begins = kinds.includes('begin');
  const ends = begins || kinds.includes('commit') || kinds.includes('rollback');
  return {
    open: poolStep('begin', 'BEGIN'),
    keep: ends ? undefined : poolStep('commit', 'COMMIT'),
    undo: begins ? undefined : 'ROLLBACK',
  };
}

/** COPY changes the protocol's state, and only the simple protocol takes several statements, or `$1` with no value. */
function mustGoApart(request: Request, facts: PostgresText, session: Session): boolean {
  if (request.sendsItself || facts.kinds.includes('copy')) return true;
  if (session.due?.isWipe && request.query.name) return true;
  return !request.isExtended && (facts.count > 1 ? request.settings === undefined : facts.parameters > 0);
}

/** With settings, each statement of a text goes by itself, so that they can be set before each. */
function callerSteps(request: Request, facts: PostgresText, isApart: boolean, session: Session): Step[] {
  const { text = '', values, settings } = request;
  const [first = 'other'] = facts.kinds;
  if (facts.count <= 1) return [{ role: 'caller', kind: first, text, values }];
  if (settings !== undefined && !isApart && !request.isExtended) {
    const statements = statementsIn(text, session.escapes);
    return Array.from(statements, ([each, kind]) => ({ role: 'caller', kind, text: each, values }));
  }
  if (
    settings !== undefined &&
    !facts.kinds.every(isTransactionControl) &&
    facts.kinds.some(isTransactionControl)
  )
    throw unprotectedError('it begins or ends a transaction among other statements. Send each by itself.');
  const undoes = first === 'rollback' || first === 'rollback-to';
  return [{ role: 'caller', kind: undoes ? first : 'other', text, values }];
}

/** The request that ends an enclosure, unless a step has. */
function endingOf(request: Request, { keep, undo }: Enclosure, isApart: boolean, session: Session): Request {
  const { client, transaction } = session;
  const ending = ownRequest(client, '', 'added', (error) => {
    if (request.commit === undefined) return;
    if (error) request.fail(error, client.connection);
    else request.succeed(client.connection);
  });
  ending.lateText = () => {
    if (!transaction.hasFailed) return isApart && transaction.isOpen ? keep?.text : undefined;
    transaction.settings = undefined;
    return undo;
  };
  if (isApart && keep?.kind === 'commit') request.commit = ending;
  return ending;
}

/**
 * Gives the request its steps. If it needs other requests before or after it, this gives them all in their order.
 * Throws if it must not be sent.
 */
export function plan(request: Request, session: Session): Request[] | undefined {
  const { client, due, transaction } = session;
  const { settings, text } = request;
  const hasSettings = (settings ?? transaction.settings) !== undefined;
  if (request.origin === 'added' || (due === undefined && !request.isLone && !hasSettings)) return undefined;
  request.isExclusive ||= !request.isBatched;
  const steps: Step[] = due ? [due] : [];
  // The first statement of most transactions, whose text need not be read.
  if (!hasSettings && !request.isLone && !due!.isWipe && request.isExtended && !request.sendsItself) {
    request.steps = [due!, { role: 'caller', kind: 'plain', text: text!, values: request.values }];
    return undefined;
  }
  if (text === undefined && settings !== undefined) throw unprotectedError('it shows no text to check.');
  const facts = session.factsOf(request);
  if (facts.count === 0 && text !== undefined) return undefined;

  const isApart = mustGoApart(request, facts, session);
  const enclosure = enclosureOf(request, facts.kinds, isApart, session);
  if (enclosure) steps.push(enclosure.open);
  for (const step of callerSteps(request, facts, isApart, session)) steps.push(step);
  if (enclosure?.keep && !isApart) steps.push(enclosure.keep);
  const all = hasSettings ? withSettings(steps, settings, transaction) : steps;
  if (all.length === 1) return undefined;

  const requests = [request];
  if (isApart) {
    const ahead = ownRequest(client, text ?? '', 'added', (error) => {
      if (error) request.fail(error, client.connection);
    });
    ahead.steps = all.slice(0, -1);
    requests.unshift(ahead);
  } else request.steps = all;
  if (enclosure) requests.push(endingOf(request, enclosure, isApart, session));
  return requests.length > 1 ? requests : undefined;
}
