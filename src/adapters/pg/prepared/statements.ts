import type pg from 'pg';
import type { Describe } from '../columns.js';
import { activeQuery, protocolOf, queuedQueries, type DriverQuery } from '../driver.js';
import type { LeadIn } from '../lead-in.js';
import type { OneWrite } from '../one-write.js';
import { isPlain, queryClassOf, valueMapperOf, type PlainQuery, type ValueMapper } from '../plain-query.js';
import type { Taps } from '../taps.js';
import { StatementCache, type Prepared } from './cache.js';
import { fitTheirTypes } from './fits.js';
import type { Epoch, Repertoire, Statement } from './repertoire.js';
import { Upheaval } from './upheaval.js';

/** A changed result type, a statement that is gone, and a name or type that no longer fits. */
const OUTDATED = /^(0A|26|42(?!501))/;
/** A cancel, a lock timeout, a deadlock and the like would have met an unprepared statement too. */
const NOT_ITS_FAULT = /^(25|40|53|55|57|58)/;
const NO_VALUES: readonly unknown[] = [];

interface Ground {
  readonly client: pg.Client;
  readonly taps: Taps;
  readonly leadIn: LeadIn;
  readonly oneWrite: OneWrite;
  readonly describe: Describe;
}

/** One sending of a query by its prepared statement. */
interface Use {
  readonly statement: Statement;
  readonly prepared: Prepared;
  readonly values: readonly unknown[];
  readonly isFirst: boolean;
  readonly isInTransaction: boolean;
  readonly owner: PreparedStatements;
  /** The server has accepted the values, and so may have begun to run it. */
  isBound: boolean;
  parses: boolean;
  asksForFields: boolean;
}

/** `null` marks a query that has failed as a prepared statement, and goes again as it was written. */
const USE = Symbol('use');
type Marked = PlainQuery & { [USE]?: Use | null };

type FieldClass = new (...members: unknown[]) => pg.FieldDef;

/** Each result has its own, as a caller may write to them. */
function copyOfField(field: pg.FieldDef): pg.FieldDef {
  const { name, tableID, columnID, dataTypeID, dataTypeSize, dataTypeModifier, format } = field;
  const Field = field.constructor as FieldClass;
  return new Field(name, tableID, columnID, dataTypeID, dataTypeSize, dataTypeModifier, format);
}

/** Sends one connection's repeated queries as prepared statements, with the results and errors that they had. */
export class PreparedStatements {
  readonly #client: pg.Client;
  readonly #leadIn: LeadIn;
  readonly #oneWrite: OneWrite;
  readonly #describe: Describe;
  readonly #repertoire: Repertoire;
  readonly #cache: StatementCache;
  readonly #upheaval: Upheaval;
  readonly #Query: typeof pg.Query;
  readonly #mapValue: ValueMapper;
  /**
   * A pooler shares a statement among all who send its text and types, and prepares it on each server connection when
   * it is first needed there. So one name may lead to preparations from before and after a change of schema.
   */
  readonly #isBehindPooler: boolean;
  #epoch: Epoch | undefined = undefined;

  constructor(ground: Ground, repertoire: Repertoire, isBehindPooler: boolean) {
    const { client, taps } = ground;
    this.#client = client;
    this.#leadIn = ground.leadIn;
    this.#oneWrite = ground.oneWrite;
    this.#describe = ground.describe;
    this.#repertoire = repertoire;
    this.#isBehindPooler = isBehindPooler;
    this.#cache = new StatementCache(repertoire.max);
    this.#upheaval = new Upheaval(client, taps, this.#cache, repertoire);
    this.#Query = queryClassOf(client);
    this.#mapValue = valueMapperOf(this.#Query);
    this.#listen(taps);
  }

  /** Whether the query under way may yet have to be sent again. */
  get mayRepeat(): boolean {
    return this.#activeUse?.isInTransaction === false;
  }

  /** For a query that pg is about to send as it is. */
  overlook(query: DriverQuery): void {
    if (typeof query.text !== 'string') return;
    this.#upheaval.consider(this.#repertoire.statements.of(query.text), (query as PlainQuery).values);
  }

  /** For a query that pg is about to send. Has it go by its prepared statement, if that is as good. */
  adopt(query: DriverQuery, isInTransaction: boolean): void {
    const isOrdinary = isPlain(query, this.#Query) && query.submit === this.#Query.prototype.submit;
    if (!isOrdinary || query.name || query.binary || query.types?.length || USE in query)
      return this.overlook(query);
    const statement = this.#repertoire.statements.of(query.text);
    this.#upheaval.consider(statement, query.values);
    if (!statement.wasSeen) return void (statement.wasSeen = true);
    if (!statement.isPreparable || this.#upheaval.reach !== 'none') return;
    if (isInTransaction && statement.isUnfitForTransactions) return;
    const values = this.#valuesOf(query);
    if (values === undefined || (statement.needsValues && values.length === 0)) return;

    const { epoch } = this.#repertoire;
    if (epoch !== this.#epoch) this.#cache.dropAll();
    this.#epoch = epoch;
    const known = this.#cache.use(query.text);
    if (known?.parameterTypes && !fitTheirTypes(values, known.parameterTypes)) return;
    (query as Marked)[USE] = {
      statement,
      prepared: known ?? this.#cache.add(query.text),
      values,
      isFirst: known === undefined,
      isInTransaction,
      owner: this,
      isBound: false,
      parses: false,
      asksForFields: false,
    };
    query.submit = PreparedStatements.#submit;
  }

  /** Undefined for one that cannot be sent, which is pg's to report. */
  #valuesOf({ values }: PlainQuery): readonly unknown[] | undefined {
    try {
      return values?.length ? [...values].map((value) => this.#mapValue(value)) : NO_VALUES;
    } catch {
      return undefined;
    }
  }

  static #submit = function (this: Marked): null {
    const use = this[USE]!;
    use.owner.#send(use);
    return null;
  };

  #send(use: Use): void {
    const protocol = protocolOf(this.#client);
    const { prepared } = use;
    const { text, fields, parameterTypes: types } = prepared;
    // Behind a pooler, an unnamed run finds the types. They are then declared, so that all preparations agree.
    const findsTypes = this.#isBehindPooler && types === undefined && use.values.length > 0;
    const name = findsTypes ? '' : prepared.name;
    use.parses = findsTypes || !prepared.isParsed;
    use.asksForFields = fields === undefined || this.#isBehindPooler;
    prepared.isParsed ||= !findsTypes;
    this.#oneWrite.begin();
    this.#cache.closeDropped(protocol);
    if (use.parses) {
      const isShared = this.#isBehindPooler && !findsTypes;
      protocol.parse({ name, types, text: isShared ? `${text}\n-- ${this.#epoch!.label}` : text });
    }
    if (use.asksForFields) protocol.describe({ type: 'S', name });
    protocol.bind({ statement: name, values: use.values });
    protocol.execute();
    protocol.sync();
    this.#oneWrite.end();
  }

  get #activeUse(): Use | null | undefined {
    return (activeQuery(this.#client) as Marked | undefined)?.[USE];
  }

  #listen(taps: Taps): void {
    const { connection } = this.#client;
    taps.before(connection, 'parameterDescription', ({ dataTypeIDs }: { dataTypeIDs: number[] }) => {
      const use = this.#activeUse;
      if (use) use.prepared.parameterTypes ??= dataTypeIDs;
    });
    const described = (fields: pg.FieldDef[] | null): void => {
      const use = this.#activeUse;
      if (use) use.prepared.fields = fields;
    };
    taps.before(connection, 'rowDescription', ({ fields }: pg.QueryResult) => {
      if (this.#activeUse) described(fields.map(copyOfField));
    });
    taps.before(connection, 'noData', () => described(null));
    taps.before(connection, 'bindComplete', () => this.#onBound());
    taps.before(connection, 'errorMessage', (error: pg.DatabaseError) => this.#onError(error));
  }

  #onBound(): void {
    const query = activeQuery(this.#client) as Marked | undefined;
    const use = query?.[USE];
    if (!use || this.#leadIn.isAhead) return;
    use.isBound = true;
    const { fields } = use.prepared;
    // The server refuses a statement whose columns have changed, so those that it gave at first still hold.
    if (fields && !use.asksForFields) this.#describe(query, { fields: fields.map(copyOfField) });
  }

  #onError({ code = '', severity }: pg.DatabaseError): void {
    const query = activeQuery(this.#client) as Marked | undefined;
    const use = query?.[USE];
    if (!use || use.isBound) return;
    const mayBeOld = !use.isFirst || (this.#isBehindPooler && code === '0A000');
    const isOutdated = mayBeOld && !this.#leadIn.isAhead && OUTDATED.test(code);
    const mayBeUnparsed = use.prepared.fields === undefined || (use.parses && this.#isBehindPooler);
    if (isOutdated || mayBeUnparsed) this.#cache.drop(use.prepared);
    if (isOutdated) this.#repertoire.schemaChanged();
    if (use.isInTransaction) return void (use.statement.isUnfitForTransactions ||= isOutdated);
    if (NOT_ITS_FAULT.test(code) || severity === 'FATAL' || (use.isFirst && !this.#isBehindPooler)) return;
    this.#cache.drop(use.prepared);
    this.#sendAgain(query);
  }

  /** Nothing of it has run. pg is about to report the error, and then sends the first in its queue. */
  #sendAgain(query: Marked): void {
    const { handleError } = query;
    query.handleError = () => {
      query.handleError = handleError;
      query.submit = (this.#Query.prototype as unknown as DriverQuery).submit;
      query[USE] = null;
      queuedQueries(this.#client).unshift(query);
    };
  }
}
