import type pg from 'pg';
import type { DriverCall } from '../../views/index.js';
import { statementsOf } from '../../sql/lexer.js';
import { isPipelined, queuedQueries, type DriverQuery } from './driver.js';
import { queryClassOf } from './plain-query.js';
import { sessionOf } from './session.js';
import { sqlOfCall } from './sql-of.js';

// A statement that fails takes its transaction with it, and under a pin that is the pin's. So one that would
// stand alone in production runs in a savepoint of its own.

const SET = 'SAVEPOINT leasehold_statement';
const KEEP = `RELEASE ${SET}`;
const UNDO = `ROLLBACK TO ${SET}; ${KEEP}`;

/** Releasing our savepoint would take the borrower's along, and the other way round. */
function usesSavepoint(sql: unknown): boolean {
  if (typeof sql !== 'string' || !/savepoint|release|rollback/i.test(sql)) return false;
  return statementsOf(sql, 'postgres').some(({ words }) => /^(SAVEPOINT|RELEASE|ROLLBACK)\b/.test(words));
}

/** It does not go through `client.query`, where a tracer would see it and `query_timeout` could drop it. */
function ownQuery(
  client: pg.Client,
  text: string,
  callback: (error: unknown) => void = () => {},
): DriverQuery {
  return Object.assign(new (queryClassOf(client))(text) as unknown as DriverQuery, { callback });
}

/** Has the savepoint ended as soon as `query` is over, and before whatever is queued behind it. */
function endAfter(query: DriverQuery, client: pg.Client): void {
  const end = (text: string): void => void queuedQueries(client).unshift(ownQuery(client, text));
  const onReady = ({ status }: { status: string }): void => {
    client.connection.off('readyForQuery', onReady);
    end(status === 'E' ? UNDO : KEEP);
  };
  const { submit } = query;
  query.submit = (connection) => {
    query.submit = submit;
    const refusal = query.submit(connection);
    if (refusal) end(KEEP);
    else client.connection.prependListener('readyForQuery', onReady);
    return refusal;
  };
}

/** For a call that has been queued, if pg took it, and not sent. */
function enclose(client: pg.Client, place: number): void {
  const queue = queuedQueries(client);
  const query = queue[place];
  if (query === undefined) return;
  queue.splice(
    place,
    0,
    ownQuery(client, SET, (error) => error || endAfter(query, client)),
  );
}

export function loneCall(
  target: object,
  method: PropertyKey | undefined,
  args: readonly unknown[],
): DriverCall | undefined {
  const session = sessionOf(target);
  if (session?.client !== target || method !== 'query') return undefined;
  const { client, sending } = session;
  // pg's pipeline has sent later queries by the time that one is known to have failed.
  if (isPipelined(client) || usesSavepoint(sqlOfCall(target, method, args))) return undefined;
  const run = (...given: unknown[]): unknown =>
    sending.after(() => {
      const place = queuedQueries(client).length;
      const result: unknown = Reflect.apply(Reflect.get(client, 'query') as () => unknown, client, given);
      enclose(client, place);
      return result;
    });
  return { target, method, args: [...args], run };
}
