import type { Connection } from 'mysql2/promise';
import { LastStatement } from './activity.js';
import { keepAsyncContext } from './async-context.js';
import { WatchedConfig } from './config/config.js';
import {
  AUTOCOMMIT,
  IN_TRANSACTION,
  isAtRest,
  isClosing,
  kindOfCommand,
  SESSION_STATE_CHANGED,
  takesSeveralStatements,
  sqlOf,
  statusIn,
  type Command,
  type Core,
  type ServerError,
  type Statement,
} from './driver.js';
import type { OpenTransaction, Status } from './open-transaction.js';
import { keepOutOfCache } from './statement-cache.js';
import {
  CHANGES_DATABASE,
  CHANGES_PARSING,
  kindOfSql,
  LOCKS_FOR_GOOD,
  LOCKS_TABLES,
  MAY_SET_ROLE,
  mayChangeSession,
  SETS_NEXT_TRANSACTION,
  wordsOf,
  type Kind,
} from './statements.js';

const OPTION_PREVENTS_STATEMENT = 1290;
const READ_ONLY_TRANSACTION = 1792;
const READ_ONLY_MODE = 1836;
const CONNECTION_KILLED = 1927;

/** By connection, and by the callback connection and socket inside it, which a view also hands out. */
const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
}

/** What one connection's server has said about its session. It only listens, so knowing costs no round trip. */
export class Session {
  readonly connection: Connection;
  readonly core: Core;
  readonly config: WatchedConfig;
  readonly last: LastStatement;
  /** How `onConnect` left things. */
  clean: { autocommit: boolean; database: string | undefined };
  /** Undefined if there is none, or if it is not known. */
  database: string | undefined;
  /** Set while `pool.transaction` or `pool.pin` has a transaction open. */
  transaction: OpenTransaction | undefined;
  /** An error has no status, and the statement that failed may have begun a transaction. */
  statusUnknown = false;
  nextTransactionSet = false;
  tablesLocked = false;
  roleSet = false;
  /** A write was refused as read-only. Only the server can tell whether it has been demoted. */
  writeRefused = false;
  /** The borrower changed the user or reset the session, so what `onConnect` did is gone. */
  replaced = false;
  /** A command has run since `onConnect`. */
  used = false;
  /** No cleaning can make this connection safe to lend again. */
  spoiled = false;
  /** Prepared and not closed. Once their lease ends nobody else can close them, and the server limits them. */
  readonly statements = new Map<number, Statement>();
  /** Takes off all that the session put on the connection. */
  readonly detach: () => void;
  #status = AUTOCOMMIT;
  #changed = false;
  #lockedForGood = false;
  #isPreparing = false;
  /** What has come for the running command, if anything. */
  #answer: 'result' | ServerError | undefined;
  readonly #looksForChanges: boolean;

  /** Reading each statement for `changed` takes time, so it is done only if `looksForChanges`. */
  constructor(core: Core, broken: (error: unknown) => void, looksForChanges: boolean) {
    this.#looksForChanges = looksForChanges;
    this.config = new WatchedConfig(core);
    this.core = core;
    this.last = new LastStatement(core);
    const connection = (this.connection = core.promise());
    this.database = core.config.database || undefined;
    this.clean = { autocommit: this.autocommit, database: this.database };

    // mysql2 emits no error if a query's callback can be given it, so the socket is watched as well.
    const closed = (): void => broken(core._fatalError ?? connectionLost());
    const { stream } = core;
    connection.on('error', broken);
    stream.on('close', closed).on('error', closed);

    // A new wrapper would be unknown to the views' rules.
    core.promise = () => connection;

    // mysql2 has no event for commands and answers, and only these see every route that a borrower has.
    const addCommand = core.addCommand.bind(core);
    const handlePacket = core.handlePacket.bind(core);
    const prepare = core.prepare.bind(core);
    core.prepare = (...args) => {
      this.#isPreparing = true;
      return prepare(...args);
    };
    const watchedAdd = (core.addCommand = (command) => {
      this.#onCommand(command);
      this.last.beforeCommand();
      return addCommand(command);
    });
    core.handlePacket = (packet) => {
      const command = core._command;
      if (!packet || !command || core._paused) return handlePacket(packet);
      if (packet.isError()) {
        // First, as the driver calls the borrower back, who may check the connection in there and then.
        this.#onError(command, packet.clone().asError(core.clientEncoding));
        handlePacket(packet);
        return this.last.afterPacket(command);
      }
      this.#answer = 'result';
      const status = statusIn(packet, command);
      if (status !== undefined) {
        this.#status = status;
        this.#changed ||= (status & SESSION_STATE_CHANGED) !== 0 && command._rows !== undefined;
      }
      handlePacket(packet);
      this.#readHeader(command);
      this.last.afterPacket(command);
    };

    this.detach = () => {
      connection.off('error', broken);
      stream.off('close', closed).off('error', closed);
      Reflect.deleteProperty(core, 'handlePacket');
      Reflect.deleteProperty(core, 'prepare');
      Reflect.deleteProperty(core, 'promise');
      if (core.addCommand === watchedAdd) Reflect.deleteProperty(core, 'addCommand');
    };
    for (const part of [connection, core, stream]) sessions.set(part, this);
  }

  get inTransaction(): boolean {
    return (this.#status & IN_TRANSACTION) !== 0;
  }

  get autocommit(): boolean {
    return (this.#status & AUTOCOMMIT) !== 0;
  }

  get status(): Status {
    return { inTransaction: this.inTransaction, autocommit: this.autocommit };
  }

  /** Something may have been changed that only a wipe undoes. */
  get changed(): boolean {
    return this.#changed || this.config.isChanged;
  }

  get isLost(): boolean {
    return this.spoiled || this.#lockedForGood || this.core._paused || isClosing(this.core);
  }

  get needsRollback(): boolean {
    return (
      this.inTransaction || this.statusUnknown || this.nextTransactionSet || this.transaction !== undefined
    );
  }

  get isDirty(): boolean {
    return (
      this.isLost ||
      !isAtRest(this.core) ||
      this.needsRollback ||
      this.autocommit !== this.clean.autocommit ||
      this.database !== this.clean.database ||
      this.tablesLocked ||
      this.writeRefused ||
      this.replaced ||
      this.statements.size > 0
    );
  }

  /** The session as it stands now counts as clean. */
  establish(): void {
    this.clean = { autocommit: this.autocommit, database: this.database };
    this.replaced = this.used = this.#changed = this.#lockedForGood = false;
    this.config.establish();
    this.statements.clear();
  }

  #onCommand(command: Command): void {
    switch (kindOfCommand(command)) {
      case 'ping':
        return;
      case 'new-session':
        this.replaced = true;
        this.#followInTransaction(command, '', 'rollback');
        break;
      case 'prepare':
        if (this.#isPreparing) this.#keepStatementOf(command);
        this.#isPreparing = false;
        this.#followInTransaction(command, '', 'inert');
        break;
      case 'close':
        this.statements.delete(command.id!);
        break;
      default:
        this.#onStatement(command);
    }
    this.used = true;
  }

  #onStatement(command: Command): void {
    const sql = sqlOf(command);
    const kind = this.#kindOf(sql);
    keepAsyncContext(command);
    this.#followInTransaction(command, sql, kind);
    if (this.#looksForChanges) this.#changed ||= mayChangeSession(sql, kind);
    if (kind !== 'other' && kind !== 'schema' && kind !== 'opaque') return;
    const words = wordsOf(sql);
    this.tablesLocked ||= LOCKS_TABLES.test(words);
    this.#lockedForGood ||= LOCKS_FOR_GOOD.test(words);
    this.roleSet ||= MAY_SET_ROLE.test(words);
    this.nextTransactionSet ||= SETS_NEXT_TRANSACTION.test(words);
    if (CHANGES_DATABASE.test(words)) this.database = undefined;
    if (kind !== 'schema' && CHANGES_PARSING.test(sql))
      command.once('end', () => this.core._statements.clear());
  }

  #kindOf(sql: string): Kind {
    return kindOfSql(sql, takesSeveralStatements(this.core));
  }

  #followInTransaction(command: Command, sql: string, kind: Kind): void {
    const { transaction } = this;
    if (transaction === undefined) return;
    transaction.onSend(kind, this.connection);
    command.once('end', () => {
      const answer = this.#answer;
      this.#answer = undefined;
      // The driver ends some commands without sending them.
      if (answer === undefined || this.transaction !== transaction) return;
      this.#readHeader(command);
      transaction.onAnswered(
        { sql, kind, errno: answer === 'result' ? undefined : answer.errno },
        this.status,
      );
    });
  }

  #keepStatementOf(prepare: Command): void {
    const { onResult } = prepare;
    if (prepare.useCache === undefined) keepOutOfCache(prepare, this.core);
    if (!onResult) return;
    prepare.onResult = (error, statement) => {
      if (statement) this.statements.set(statement.id, statement);
      onResult.call(prepare, error, statement);
    };
  }

  #readHeader(command: Command): void {
    const header = command._rows?.at(-1);
    this.#status = header?.serverStatus ?? this.#status;
    if (!header?.stateChanges) return;
    const { schema, systemVariables } = header.stateChanges;
    if (schema !== null && this.database !== undefined && schema !== this.database)
      this.core._statements.clear();
    this.database = schema ?? this.database;
    this.#changed ||= Object.keys(systemVariables).some((name) => name !== 'autocommit');
  }

  #onError(command: Command, error: ServerError): void {
    const { errno, sqlState, message } = (this.#answer = error);
    const isDemoted =
      errno === READ_ONLY_MODE || (errno === OPTION_PREVENTS_STATEMENT && /read.only/i.test(message));
    this.spoiled ||= isDemoted || errno === CONNECTION_KILLED || sqlState.startsWith('08');
    this.writeRefused ||= errno === READ_ONLY_TRANSACTION;
    const sql = sqlOf(command);
    this.statusUnknown ||= !this.autocommit || (sql !== '' && this.#kindOf(sql) !== 'plain');
  }
}

function connectionLost(): Error {
  const fields = { code: 'PROTOCOL_CONNECTION_LOST', fatal: true };
  return Object.assign(new Error('Connection lost: the socket was closed.'), fields);
}
