// For each result, pg makes an empty row to copy, and in a way that is the dearest part of a short query. This makes
// the same row in a cheaper way, once it has seen that this version of pg would indeed come to the same.
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { queryClassOf, type DriverQuery } from '../driver.js';

/** Tells a query its columns. */
type Describe = (query: DriverQuery, fields: pg.FieldDef[]) => void;

const describeAsPg: Describe = (query, fields) => query.handleRowDescription({ fields });

function describeQuickly(query: DriverQuery, fields: pg.FieldDef[]): void {
  const result = query._result;
  if (!query.callback || result.command || fields.length === 0) return describeAsPg(query, fields);
  const row: Record<string, null> = {};
  const parsers = new Array<unknown>(fields.length);
  for (let index = 0; index < fields.length; index++) {
    const { name, dataTypeID, format } = fields[index]!;
    if (name === '__proto__') return describeAsPg(query, fields);
    row[name] = null;
    parsers[index] = result._types.getTypeParser(dataTypeID, format || 'text');
  }
  result.fields = fields;
  result._parsers = parsers;
  result._prebuiltEmptyResultObject = row;
  query._accumulateRows = query.callback;
}

export function describerFor(client: pg.Client): Describe {
  const Query = queryClassOf(client);
  const config = { text: '', callback: () => {}, types: { getTypeParser: () => String } };
  const after = (describe: Describe): DriverQuery => {
    const query = new Query({ ...config });
    describe(query, [{ name: 'id', dataTypeID: 23, format: 'text' } as pg.FieldDef]);
    return query;
  };
  try {
    if (!isDeepStrictEqual(after(describeQuickly), after(describeAsPg))) return describeAsPg;
  } catch {
    return describeAsPg;
  }
  const { handleRowDescription } = Query.prototype as DriverQuery;
  return (query, fields) =>
    query.handleRowDescription === handleRowDescription
      ? describeQuickly(query, fields)
      : describeAsPg(query, fields);
}
