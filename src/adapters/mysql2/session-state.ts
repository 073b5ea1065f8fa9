import type { Escapes } from '../../sql/reader.js';
import type { ServerError } from './driver.js';
import type { Kind, Reading } from './statements.js';
import {
  ANSI_QUOTES,
  AUTOCOMMIT,
  HAS_REPORTS,
  IN_TRANSACTION,
  NO_BACKSLASH_ESCAPES,
  PARSING_VARIABLES,
  type OkPacket,
  type Reports,
} from './trackers.js';

const READ_ONLY_TRANSACTION = 1792;
/** The server has forgotten a statement, cannot prepare it again by itself, or has no room for another. */
const OUTDATES_STATEMENTS = [1243, 1615, 1461];

/** What is known of the session on the server, from its answers. It only listens, so knowing costs no round trip. */
export class SessionState {
  /** The trackers are on, and have been heard. Without them, what a statement may have changed counts as changed. */
  isTracked = false;
  /** The transaction tracker has spoken since this was last cleared, as it does when it is turned on. */
  hasReported = false;
  /** Undefined if there is none. */
  database: string | undefined;

  /** An error has no status, and the statement that failed may have begun or ended a transaction. */
  statusUnknown = false;
  /** The open transaction was begun by a statement, or has written. Neither is so if a read has begun it. */
  hasBegun = false;
  hasWritten = false;
  /** It has opened a table for writing that no rollback puts back, such as one of MyISAM. */
  hasLastingWrite = false;

  nextTransactionSet = false;
  tablesLocked = false;
  lockedForGood = false;
  /** `last_insert_id()` would tell the next borrower of this one's row. */
  hasInsertId = false;
  /** A write was refused as read-only. Only the server can tell whether it has been demoted. */
  writeRefused = false;
  /** What `onConnect` set up is gone, or cannot be put back by statements. */
  replaced = false;
  /** Something may have been changed that only a wipe undoes. */
  changed = false;

  #status = AUTOCOMMIT;
  readonly #dropStatements: () => void;

  /** `dropStatements` empties the driver's cache of prepared statements. */
  constructor(database: string | undefined, dropStatements: () => void) {
    this.database = database;
    this.#dropStatements = dropStatements;
  }

  get inTransaction(): boolean {
    return (this.#status & IN_TRANSACTION) !== 0;
  }

  get autocommit(): boolean {
    return (this.#status & AUTOCOMMIT) !== 0;
  }

  get escapes(): Escapes {
    return this.#status & NO_BACKSLASH_ESCAPES ? 'none' : this.#status & ANSI_QUOTES ? 'single' : 'both';
  }

  /** With autocommit off a mere read begins a transaction, which nobody would miss. */
  get isInOwnTransaction(): boolean {
    return this.inTransaction && (this.autocommit || this.hasBegun || this.hasWritten);
  }

  onOk({ status, hasInsertId, reports }: OkPacket): void {
    this.#onStatus(status);
    this.hasInsertId ||= hasInsertId;
    if (reports) this.#onReports(reports);
  }

  /**
   * This packet has no room for reports, so they come with a later OK. MariaDB flags that there are some, and
   * outside a transaction they can only be about the session.
   */
  onEndOfRows(status: number): void {
    this.#onStatus(status);
    this.changed ||= (status & (HAS_REPORTS | IN_TRANSACTION)) === HAS_REPORTS;
  }

  /** An error has no reports either. */
  onError({ errno }: ServerError, kind: Kind): void {
    this.writeRefused ||= errno === READ_ONLY_TRANSACTION;
    this.statusUnknown ||= this.inTransaction || !this.autocommit || (kind !== 'plain' && kind !== 'inert');
    if (kind === 'opaque') this.nextTransactionSet = this.tablesLocked = true;
    if (OUTDATES_STATEMENTS.includes(errno)) this.#dropStatements();
  }

  /** A statement of a borrower's has run, or failed. Its text tells what the server does not. */
  afterStatement({ kind, effects }: Reading): void {
    this.changed ||= kind === 'other' || kind === 'temporary' || kind === 'opaque';
    this.tablesLocked ||= effects.includes('locks');
    this.lockedForGood ||= effects.includes('lasting-locks');
    this.isTracked &&= !effects.includes('trackers');
    if (this.isTracked) return;
    this.changed = true;
    this.nextTransactionSet ||= kind === 'mode' || kind === 'other' || kind === 'opaque';
    this.tablesLocked ||= kind === 'opaque';
    this.replaced ||= effects.includes('database');
    if (effects.includes('database') || effects.includes('variables')) this.#dropStatements();
  }

  #onStatus(status: number): void {
    this.#status = status;
    this.statusUnknown = false;
    if (!(status & IN_TRANSACTION)) this.hasBegun = this.hasWritten = this.hasLastingWrite = false;
  }

  #onReports({ variables, database, hasSessionChanged, hasCharacteristics, transaction }: Reports): void {
    this.hasReported ||= hasCharacteristics !== undefined;
    // Setting autocommit counts as a change too, but ordinary cleaning undoes it.
    this.changed ||=
      variables.length > 0 ? variables.some((name) => name !== 'autocommit') : !!hasSessionChanged;
    const hasMoved = database !== undefined && database !== this.database;
    if (hasMoved || variables.some((name) => PARSING_VARIABLES.includes(name))) this.#dropStatements();
    if (hasMoved) this.database = database || undefined;
    if (hasCharacteristics !== undefined) this.nextTransactionSet = hasCharacteristics && !this.inTransaction;
    if (transaction === undefined) return;
    this.tablesLocked ||= transaction.locksTables;
    if (!this.inTransaction) return;
    this.hasBegun ||= transaction.origin === 'T';
    this.hasLastingWrite ||= transaction.hasLastingWrite;
    // After CREATE TEMPORARY TABLE, MySQL's tracker has forgotten the open transaction.
    this.hasWritten ||= this.hasLastingWrite || transaction.hasWrite || transaction.origin === '_';
  }
}
