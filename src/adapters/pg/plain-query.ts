import type pg from 'pg';
import type { DriverQuery } from './driver.js';

/** What pg reads a query's rows into. */
interface DriverResult {
  command: string | null;
  fields: pg.FieldDef[];
  _types: { getTypeParser(type: number, format: string): unknown };
  _parsers?: unknown[];
  _prebuiltEmptyResultObject?: object | null;
}

/** pg's own `Query`, which sends one request and reads its whole answer. */
export interface PlainQuery extends DriverQuery {
  text: string;
  values?: unknown[] | null | undefined;
  types?: { length?: number } | undefined;
  rows?: unknown;
  portal: string;
  binary?: boolean | undefined;
  queryMode?: string | undefined;
  _result: DriverResult;
  _accumulateRows?: unknown;
  prepare: (connection: unknown) => void;
  handleRowDescription: (message: { fields: pg.FieldDef[] }) => void;
  handleCommandComplete: (message: unknown, connection: pg.Connection) => void;
}

/** Turns a value into what goes on the wire. Throws for one that cannot be sent. */
export type ValueMapper = (value: unknown) => string | Buffer | null;

/** That of the client's own copy of pg. */
export function queryClassOf(client: pg.Client): typeof pg.Query {
  return (client.constructor as unknown as { Query: typeof pg.Query }).Query;
}

export function isPlain(query: DriverQuery, Query: typeof pg.Query): query is PlainQuery {
  const { text, values, rows, portal } = query as PlainQuery;
  return (
    query.constructor === Query &&
    typeof text === 'string' &&
    (!values || Array.isArray(values)) &&
    !rows &&
    !portal
  );
}

/** pg sends a text without values by the simple protocol, which takes several statements and no `$1`. */
export function isSameWhenExtended(text: string): boolean {
  return !/;\s*\S|\$\d/.test(text);
}

/** For a pattern of a statement's first word. */
export const BEFORE_FIRST_WORD = String.raw`^(?:[\s(]|--[^\n\r]*[\n\r]|/\*(?:[^*/]|\*(?!/)|/(?!\*))*\*/)*`;

/** pg does not export its mapper, but hands it to the connection with each Bind. */
export function valueMapperOf(Query: typeof pg.Query): ValueMapper {
  let mapper: ValueMapper | undefined;
  const note = (message?: { valueMapper?: ValueMapper }): unknown => (mapper ??= message?.valueMapper);
  (new Query('') as unknown as PlainQuery).prepare(new Proxy({}, { get: () => note }));
  return mapper!;
}
