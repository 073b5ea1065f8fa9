// For each result, pg makes an empty row to copy, and in a way that is the dearest part of a short query. This makes
// the same row in a cheaper way, once it has seen that this version of pg would indeed come to the same.
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { activeQuery } from './driver.js';
import { queryClassOf, type PlainQuery } from './plain-query.js';
import type { Taps } from './taps.js';

type Description = { fields: pg.FieldDef[] };
export type Describe = (query: PlainQuery, description: Description) => void;

/** Gives false, and does nothing, for a query that is not of the simplest kind. */
function describeQuickly(query: PlainQuery, { fields }: Description): boolean {
  const result = query._result;
  if (!query.callback || result.command || fields.length === 0) return false;
  const row: Record<string, null> = {};
  for (const { name } of fields) {
    if (name in Object.prototype) return false;
    row[name] = null;
  }
  result.fields = fields;
  result._parsers = fields.map(({ dataTypeID, format }) =>
    result._types.getTypeParser(dataTypeID, format || 'text'),
  );
  result._prebuiltEmptyResultObject = row;
  query._accumulateRows = query.callback;
  return true;
}

const describeAsPg: Describe = (query, description) => query.handleRowDescription(description);

function agreesWithPg(client: pg.Client): boolean {
  const Query = queryClassOf(client);
  const config = { text: '', callback: () => {}, types: { getTypeParser: () => String } };
  const after = (describe: Describe): PlainQuery => {
    const query = new Query({ ...config }) as unknown as PlainQuery;
    describe(query, { fields: [{ name: 'id', dataTypeID: 23, format: 'text' } as pg.FieldDef] });
    return query;
  };
  try {
    return isDeepStrictEqual(after(describeQuickly), after(describeAsPg));
  } catch {
    return false;
  }
}

/** Takes over from pg's listener. Gives the function that tells a query its columns. */
export function takeOverColumns(client: pg.Client, taps: Taps): Describe {
  const { connection } = client;
  if (connection.listenerCount('rowDescription') !== 1 || !agreesWithPg(client)) return describeAsPg;
  const { handleRowDescription } = queryClassOf(client).prototype as unknown as PlainQuery;
  const isDone = (query: PlainQuery | undefined, description: Description): boolean =>
    query?.handleRowDescription === handleRowDescription && describeQuickly(query, description);
  const [pgListener] = connection.rawListeners('rowDescription') as [(description: Description) => void];
  connection.off('rowDescription', pgListener);
  taps.onRemove(() => connection.on('rowDescription', pgListener));
  taps.after(connection, 'rowDescription', (description: Description) => {
    if (!isDone(activeQuery(client) as PlainQuery | undefined, description)) pgListener(description);
  });
  return (query, description) => void (isDone(query, description) || describeAsPg(query, description));
}
