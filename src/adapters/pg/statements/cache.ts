import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import type { Settings } from '../../../runtime/adapter.js';
import type { PostgresText } from '../../../sql/postgres-text.js';
import type { Value } from '../driver.js';
import { fitTheirTypes } from './fits.js';
import type { Epoch, Seen, SeenStatements } from './seen.js';

/**
 * The server does not tell of every change that concerns a statement, such as a new table that hides another. A pooler
 * keeps each epoch's statements until it needs the room, so there an epoch is longer.
 */
const EPOCH_MS = { direct: 5000, pooler: 60_000 };
/** A backend keeps a few hundred bytes for each token of a prepared statement. */
const MOST_WEIGHT = 64_000;
const HEAVIEST = MOST_WEIGHT / 8;
/** Classes of errors that would have met an unprepared statement too, such as a cancel or a lock timeout. */
const NOT_ITS_FAULT = ['25', '40', '53', '55', '57', '58'];
/** Most often a bad value, and seldom a change of schema. */
const BAD_DATA = '22';
const NO_PRIVILEGE = '42501';

/** One statement on the server. Its types and columns are known from the first answer on. */
interface Prepared {
  readonly name: string;
  readonly seen: Seen;
  readonly version: number;
  readonly facts: PostgresText;
  readonly weight: number;
  lastUse: number;
  /** It has been sent under its name. */
  isParsed: boolean;
  parameterTypes: readonly number[] | undefined;
  /** `null` if it gives no rows. */
  fields: readonly pg.FieldDef[] | null | undefined;
}

/** One sending of a query by its prepared statement. */
export interface Use {
  readonly prepared: Prepared;
  readonly name: string;
  /** The text, if the server has yet to parse it. */
  readonly parses: string | undefined;
  readonly asksForFields: boolean;
  readonly isFirst: boolean;
  readonly isInTransaction: boolean;
  /** The server has accepted the values, and so may have begun to run it. */
  isBound: boolean;
}

/** How far a change reaches that may outdate statements. Each includes those before it. */
const REACHES = ['none', 'transaction', 'session', 'schema'] as const;
type Reach = (typeof REACHES)[number];

type FieldClass = new (...members: unknown[]) => pg.FieldDef;

/** Each result has its own, as a caller may write to them. */
export function copyOfField(field: pg.FieldDef): pg.FieldDef {
  const { name, tableID, columnID, dataTypeID, dataTypeSize, dataTypeModifier, format } = field;
  const Field = field.constructor as FieldClass;
  return new Field(name, tableID, columnID, dataTypeID, dataTypeSize, dataTypeModifier, format);
}

interface Host {
  /** The names to close along with the next query. */
  readonly toClose: string[];
  read(text: string): PostgresText;
}

/** The statements that one connection has prepared because they repeat. When in doubt, it drops them. */
export class StatementCache {
  readonly #host: Host;
  readonly #shared: SeenStatements;
  /**
   * A pooler shares a statement among all who send its text and types, and prepares it on each server connection when
   * it is first needed there. So one name may lead to preparations from before and after a change of schema.
   */
  readonly #isBehindPooler: boolean;
  readonly #byKey = new Map<string, Prepared>();
  /** No name is used twice, so that whatever a pooler does, a name cannot lead to another text. */
  readonly #prefix = `leasehold_${randomBytes(6).toString('hex')}_`;
  #epoch: Epoch | undefined = undefined;
  #change: Reach = 'none';
  #weight = 0;
  #clock = 0;

  constructor(host: Host, shared: SeenStatements, isBehindPooler: boolean) {
    this.#host = host;
    this.#shared = shared;
    this.#isBehindPooler = isBehindPooler;
  }

  /** Gives the statement by which to send a query, if that is as good as sending its text. */
  choose(
    text: string,
    values: readonly Value[],
    settings: Settings | undefined,
    isInTransaction: boolean,
  ): Use | undefined {
    const isShared = this.#isBehindPooler;
    if (this.#change !== 'none' || (isShared && settings !== undefined)) return undefined;
    const epoch = this.#shared.epochOf(isShared ? EPOCH_MS.pooler : EPOCH_MS.direct);
    if (epoch !== this.#epoch) this.#dropAll();
    this.#epoch = epoch;
    // A plan may hold what a setting gave. No text has a NUL in it.
    const key = settings === undefined ? text : `${JSON.stringify([...settings])}\0${text}`;
    let known = this.#byKey.get(key);
    if (known !== undefined && known.version !== known.seen.version) known = void this.#drop(known);
    const prepared = known ?? this.#add(key, text, values, isInTransaction);
    if (prepared === undefined || (isInTransaction && prepared.seen.isUnfitForTransactions)) return undefined;
    const { parameterTypes, fields } = prepared;
    // In a batch, its first answer may still be due.
    if (known !== undefined && (fields === undefined || !fitTheirTypes(values, parameterTypes!)))
      return undefined;
    prepared.lastUse = ++this.#clock;
    // Behind a pooler, an unnamed run finds the types. They are then declared, so that all preparations agree.
    const findsTypes = isShared && parameterTypes === undefined && values.length > 0;
    const labelled = isShared && !findsTypes ? `${text}\n-- ${epoch.label}` : text;
    const parses = findsTypes || !prepared.isParsed ? labelled : undefined;
    prepared.isParsed ||= !findsTypes;
    return {
      prepared,
      name: findsTypes ? '' : prepared.name,
      parses,
      asksForFields: fields === undefined || isShared,
      isFirst: known === undefined,
      isInTransaction,
      isBound: false,
    };
  }

  /** For an error before the statement began to run. Gives whether the query is to go again, as it was written. */
  failed(use: Use, { code = '', severity }: pg.DatabaseError, isOwnStep: boolean): boolean {
    const { seen } = use.prepared;
    this.#drop(use.prepared);
    const isFresh = use.isFirst && !this.#isBehindPooler;
    if (!isOwnStep || isFresh || severity === 'FATAL' || NOT_ITS_FAULT.includes(code.slice(0, 2)))
      return false;
    seen.version++;
    // A pooler's copy may be older than the first use here.
    if (!code.startsWith(BAD_DATA) && code !== NO_PRIVILEGE && (!use.isFirst || code === '0A000')) {
      this.#shared.schemaChanged();
      seen.isUnfitForTransactions ||= use.isInTransaction;
    }
    return !use.isInTransaction;
  }

  /** A transaction can take a change back, and others see it only after the commit. So none is used until then. */
  changed(reach: Reach): void {
    if (REACHES.indexOf(reach) > REACHES.indexOf(this.#change)) this.#change = reach;
  }

  /** The session is in no transaction. */
  settle(): void {
    if (this.#change === 'schema') this.#shared.schemaChanged();
    if (this.#change === 'session') this.#dropAll();
    this.#change = 'none';
  }

  /** The server has dropped them all. */
  forgetAll(): void {
    this.#byKey.clear();
    this.#weight = 0;
  }

  #add(key: string, text: string, values: readonly Value[], isInTransaction: boolean): Prepared | undefined {
    // It would be found too heavy below, but only after it had been read whole, at each run.
    if (key.length > 16 * HEAVIEST) return undefined;
    const seen = this.#shared.texts.of(key);
    if (!seen.wasSeen) return void (seen.wasSeen = true);
    const facts = this.#host.read(text);
    const weight = facts.tokens + key.length / 16;
    if (!facts.isPreparable || weight > HEAVIEST || facts.parameters !== values.length) return undefined;
    if (isInTransaction && seen.isUnfitForTransactions) return undefined;
    while (this.#byKey.size >= this.#shared.max || this.#weight + weight > MOST_WEIGHT)
      this.#drop([...this.#byKey.values()].reduce((a, b) => (a.lastUse < b.lastUse ? a : b)));
    const lastUse = ++this.#clock;
    const prepared: Prepared = {
      name: this.#prefix + lastUse.toString(36),
      seen,
      version: seen.version,
      facts,
      weight,
      lastUse,
      isParsed: false,
      parameterTypes: undefined,
      fields: undefined,
    };
    this.#byKey.set(seen.key, prepared);
    this.#weight += weight;
    return prepared;
  }

  #drop(prepared: Prepared): void {
    if (this.#byKey.get(prepared.seen.key) !== prepared) return;
    this.#byKey.delete(prepared.seen.key);
    this.#weight -= prepared.weight;
    if (prepared.isParsed) this.#host.toClose.push(prepared.name);
  }

  #dropAll(): void {
    for (const prepared of this.#byKey.values()) this.#drop(prepared);
  }
}
