// The server's session trackers: how they are turned on, and what they add to its answers.
import type { Packet } from './driver.js';

/** Bits of the status that comes with every answer but an error. */
export const IN_TRANSACTION = 0x0001;
export const AUTOCOMMIT = 0x0002;
export const MORE_RESULTS = 0x0008;
export const NO_BACKSLASH_ESCAPES = 0x0200;
export const HAS_REPORTS = 0x4000;
/** Only MariaDB tells this. */
export const ANSI_QUOTES = 0x8000;

/** A prepared statement keeps the values that these had when it was parsed. */
export const PARSING_VARIABLES = [
  'sql_mode',
  'character_set_client',
  'character_set_connection',
  'collation_connection',
];

const TRACKED = '@@session_track_system_variables';
/** The server's own list stays, since a proxy may rely on it. MySQL refuses a name that is in it twice. */
const ADDED = ['autocommit', ...PARSING_VARIABLES].map(
  (name) => `IF(${TRACKED} = '*' OR LOCATE('${name}', ${TRACKED}), NULL, '${name}')`,
);

export const TURN_ON_TRACKERS =
  "SET session_track_state_change = 1, session_track_schema = 1, session_track_transaction_info = 'CHARACTERISTICS', " +
  `session_track_system_variables = CONCAT_WS(',', NULLIF(${TRACKED}, ''), ${ADDED.join(', ')})`;

/** What the trackers say in one answer. They tell only of what has changed since they last spoke. */
export interface Reports {
  /** The names of the system variables that were set. */
  variables: string[];
  database?: string;
  /** A variable, a temporary table, an SQL-level prepared statement or the database has changed. */
  hasSessionChanged?: boolean;
  /** Told when a transaction begins or ends, and by SET TRANSACTION. True if any is open or set for the next. */
  hasCharacteristics?: boolean;
  transaction?: TransactionReport;
}

/** The server spells this in eight letters, such as `T___W___`, with `_` for each that does not hold. */
interface TransactionReport {
  /** `T` if a BEGIN began it, and `I` if it began by itself. */
  readonly origin: string;
  /** It has made a write that no rollback undoes. */
  readonly hasLastingWrite: boolean;
  readonly hasWrite: boolean;
  readonly locksTables: boolean;
}

const BLANK = '_'.charCodeAt(0);

/** The packet that ends a statement without rows. mysql2 decodes only some of its reports, and keeps none of a ping's. */
export class OkPacket {
  readonly status: number;
  readonly hasInsertId: boolean;
  readonly reports: Reports | undefined;
  readonly #buffer: Buffer;
  #at: number;

  constructor(packet: Packet) {
    const buffer = (this.#buffer = packet.buffer);
    this.#at = packet.offset + 1;
    this.#number();
    this.hasInsertId = this.#number() !== 0;
    const statusAt = this.#at;
    this.status = buffer[statusAt]! | (buffer[statusAt + 1]! << 8);
    this.#at += 4;
    if (!(this.status & HAS_REPORTS) || this.#at >= packet.end) return;
    const messageLength = this.#number();
    const reportsAt = (this.#at += messageLength);
    if (reportsAt >= packet.end) return;
    this.#number();
    const reports = (this.reports = { variables: [] });
    let isForDriver = false;
    while (this.#at < packet.end) isForDriver = this.#readReport(reports) || isForDriver;
    if (isForDriver) return;
    // The borrower did not ask for these, and gets the result that it would have got without them.
    buffer[statusAt + 1] = (this.status & ~HAS_REPORTS) >> 8;
    packet.end = messageLength === 0 ? reportsAt - 1 : reportsAt;
  }

  /** Tells whether the report is of a type that mysql2 passes on. */
  #readReport(reports: Reports): boolean {
    const type = this.#number();
    const length = this.#number();
    const end = this.#at + length;
    if (type === 0) reports.variables.push(this.#text());
    else if (type === 1) reports.database = this.#text();
    else if (type === 2) reports.hasSessionChanged = true;
    else if (type === 4) reports.hasCharacteristics = this.#number() > 0;
    else if (type === 5) reports.transaction = this.#transaction();
    this.#at = end;
    return type < 4;
  }

  #transaction(): TransactionReport {
    const letters = this.#buffer;
    const at = this.#at + 1;
    return {
      origin: String.fromCharCode(letters[at]!),
      hasLastingWrite: letters[at + 3] !== BLANK,
      hasWrite: letters[at + 4] !== BLANK,
      locksTables: letters[at + 7] !== BLANK,
    };
  }

  #number(): number {
    const first = this.#buffer[this.#at++] ?? 0;
    if (first < 0xfc) return first;
    const size = first === 0xfc ? 2 : first === 0xfd ? 3 : 8;
    let value = 0;
    for (let place = 0; place < size; place++) value += (this.#buffer[this.#at++] ?? 0) * 256 ** place;
    return value;
  }

  #text(): string {
    const length = this.#number();
    return this.#buffer.toString('utf8', this.#at, (this.#at += length));
  }
}
