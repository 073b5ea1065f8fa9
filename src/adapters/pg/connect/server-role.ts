import type pg from 'pg';
import type { Link } from '../../../runtime/adapter.js';
import type { Target } from '../config/host-list.js';

/** Runs a statement of the adapter's own, and gives its rows. */
export type Ask = (sql: string) => Promise<readonly unknown[]>;

const READ_ONLY_TRANSACTION = '25006';

const IS_STANDBY = 'pg_catalog.pg_is_in_recovery()';
const IS_READ_ONLY = "pg_catalog.current_setting('transaction_read_only') = 'on'";
/** A borrower's own SET is no demotion. `reset_val` is what the session would have without it. */
const IS_DEMOTED =
  `${IS_READ_ONLY} AND (${IS_STANDBY} OR ` +
  "(SELECT reset_val = 'on' FROM pg_catalog.pg_settings WHERE name = 'default_transaction_read_only'))";

/** What must hold on the server, and what it is if not. */
const TESTS: Record<Exclude<Target, 'any'>, [condition: string, otherwise: string]> = {
  'read-write': [`NOT ${IS_READ_ONLY}`, 'The session is read-only'],
  'read-only': [IS_READ_ONLY, 'The session is not read-only'],
  primary: [`NOT ${IS_STANDBY}`, 'The server is a standby'],
  standby: [IS_STANDBY, 'The server is not a standby'],
  'prefer-standby': [IS_STANDBY, 'The server is not a standby'],
};

/** The same for a session that borrowers have had. */
const LATER_TESTS: typeof TESTS = {
  ...TESTS,
  'read-write': [`NOT (${IS_DEMOTED})`, 'The server has become read-only'],
};

/** The server is not of the kind that `target_session_attrs` asks for. */
export class WrongKind extends Error {}

export async function assertTarget(ask: Ask, target: Target, tests = TESTS): Promise<void> {
  if (target === 'any') return;
  const [condition, otherwise] = tests[target];
  // The answer is a count of rows, which no type parser can change.
  if ((await ask(`SELECT WHERE ${condition}`)).length === 0) throw new WrongKind(otherwise);
}

interface RoleLink extends Link {
  readonly target?: Target;
  readonly verifySiblings?: (() => void) | undefined;
}

/**
 * Notices that a connection's server has been promoted or demoted. PostgreSQL 14 and later report that with their
 * next answer. A borrower's SET is reported in the same way, so a report only raises a doubt, which a query settles.
 */
export class ServerRole {
  /** The role may have changed, so the connection is dirty until `holds` has been asked. */
  isInDoubt = false;

  readonly #connection: pg.Connection;
  readonly #link: RoleLink;
  /** What the server reported at the login. */
  readonly #atLogin = new Map<string, string>();

  /** Takes a client that has yet to connect. */
  constructor(client: pg.Client, link: RoleLink) {
    this.#connection = client.connection;
    this.#link = link;
    this.#connection.on('parameterStatus', this.#onReport).prependListener('errorMessage', this.#onError);
  }

  /** Where no kind was asked for, a session that began writable is to stay so. */
  get #target(): Target {
    const { target = 'any' } = this.#link;
    const beganWritable = this.#atLogin.size === 2 && ![...this.#atLogin.values()].includes('on');
    return target === 'any' && beganWritable ? 'read-write' : target;
  }

  /** Rejects if the server is no longer of its kind. An older server, or a pooler, reports nothing, so it asks. */
  async ping(ask: Ask): Promise<void> {
    if ((this.#link.target ?? 'any') === 'any') {
      await ask('-- ping');
      if (!this.isInDoubt) return;
    }
    await assertTarget(ask, this.#target, LATER_TESTS);
    this.isInDoubt = false;
  }

  /** For a reset, outside any transaction. False if the connection should be closed. */
  async holds(ask: Ask): Promise<boolean> {
    if (!this.isInDoubt) return true;
    try {
      await assertTarget(ask, this.#target, LATER_TESTS);
    } catch (error) {
      if (!(error instanceof WrongKind)) throw error;
      this.#link.verifySiblings?.();
      return false;
    }
    this.isInDoubt = false;
    return true;
  }

  detach(): void {
    this.#connection.off('parameterStatus', this.#onReport).off('errorMessage', this.#onError);
  }

  readonly #onReport = (report: { parameterName: string; parameterValue: string }): void => {
    const { parameterName: name, parameterValue: value } = report;
    if (name !== 'in_hot_standby' && name !== 'default_transaction_read_only') return;
    if (!this.#atLogin.has(name)) return void this.#atLogin.set(name, value);
    if (this.#target === 'any' || this.#atLogin.get(name) === value) return;
    this.isInDoubt = true;
    // No borrower can set this one.
    if (name === 'in_hot_standby') this.#link.verifySiblings?.();
  };

  /** At once, as the caller may try again on a sibling before the report has come. */
  readonly #onError = ({ code }: pg.DatabaseError): void => {
    const target = this.#target;
    if (code === READ_ONLY_TRANSACTION && (target === 'read-write' || target === 'primary'))
      this.#link.verifySiblings?.();
  };
}
