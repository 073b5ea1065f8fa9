import type { Connection } from 'mysql2/promise';
import {
  AUTOCOMMIT,
  IN_TRANSACTION,
  isAtRest,
  isClosing,
  kindOfCommand,
  runNext,
  sqlOf,
  statusIn,
  type Command,
  type Core,
  type ServerError,
  type Statement,
} from './driver.js';
import {
  CHANGES_DATABASE,
  commits,
  isPlain,
  LOCKS_TABLES,
  SETS_NEXT_TRANSACTION,
  SETS_ROLE,
} from './statements.js';

const OPTION_PREVENTS_STATEMENT = 1290;
const READ_ONLY_TRANSACTION = 1792;
const READ_ONLY_MODE = 1836;
const CONNECTION_KILLED = 1927;

const HOLD_COMMITS = 'SET autocommit = 0';

/** By connection, and by the callback connection and socket inside it, which a view also hands out. */
const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
}

/** What one connection's server has said about its session. It only listens, so knowing costs no round trip. */
export class Session {
  readonly connection: Connection;
  readonly core: Core;
  /** How `onConnect` left things. */
  clean: { autocommit: boolean; database: string | undefined };
  /** Undefined if there is none, or if it is not known. */
  database: string | undefined;
  /** Set while `pool.transaction` or `pool.pin` has a transaction open. */
  transaction: { autocommit: boolean; rolledBack: boolean } | undefined;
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

  constructor(core: Core, broken: (error: unknown) => void) {
    this.core = core;
    const connection = (this.connection = core.promise());
    this.database = core.config.database || undefined;
    this.clean = { autocommit: this.autocommit, database: this.database };

    // mysql2 emits no error if a query's callback can be given it, so the socket is watched as well.
    const closed = (): void => broken(core._fatalError ?? connectionLost());
    const { stream } = core;
    connection.on('error', broken);
    stream.on('close', closed).on('error', closed);

    // mysql2 has no event for commands and answers, and only these two see every route that a borrower has.
    const addCommand = core.addCommand.bind(core);
    const handlePacket = core.handlePacket.bind(core);
    const watchedAdd = (core.addCommand = (command) => {
      this.#onCommand(command);
      return addCommand(command);
    });
    core.handlePacket = (packet) => {
      const command = core._command;
      if (!packet || !command || core._paused) return handlePacket(packet);
      if (packet.isError()) {
        // First, as the driver calls the borrower back, who may check the connection in there and then.
        this.#onError(command, packet.clone().asError(core.clientEncoding));
        return handlePacket(packet);
      }
      const wasInTransaction = this.inTransaction;
      this.#status = statusIn(packet, command) ?? this.#status;
      handlePacket(packet);
      this.#onAnswer(command, wasInTransaction);
    };

    this.detach = () => {
      connection.off('error', broken);
      stream.off('close', closed).off('error', closed);
      Reflect.deleteProperty(core, 'handlePacket');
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

  get isLost(): boolean {
    return this.spoiled || this.core._paused || isClosing(this.core);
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
    this.replaced = this.used = false;
    this.statements.clear();
  }

  #onCommand(command: Command): void {
    switch (kindOfCommand(command)) {
      case 'ping':
        return;
      case 'new-session':
        this.replaced = true;
        break;
      case 'prepare':
        if (command.useCache === false) this.#keepStatementOf(command);
        break;
      case 'close':
        this.statements.delete(command.id!);
        break;
      default: {
        const sql = sqlOf(command);
        if (isPlain(sql)) break;
        this.tablesLocked ||= LOCKS_TABLES.test(sql);
        this.roleSet ||= SETS_ROLE.test(sql);
        this.nextTransactionSet ||= SETS_NEXT_TRANSACTION.test(sql);
        if (CHANGES_DATABASE.test(sql)) this.database = undefined;
      }
    }
    this.used = true;
  }

  #keepStatementOf(prepare: Command): void {
    const { onResult } = prepare;
    if (!onResult) return;
    prepare.onResult = (error, statement) => {
      if (statement) this.statements.set(statement.id, statement);
      onResult.call(prepare, error, statement);
    };
  }

  #onAnswer(command: Command, wasInTransaction: boolean): void {
    const header = command._rows?.at(-1);
    this.#status = header?.serverStatus ?? this.#status;
    this.database = header?.stateChanges?.schema ?? this.database;
    if (!wasInTransaction || this.inTransaction) return;
    if (this.transaction && !commits(sqlOf(command))) this.transaction.rolledBack = true;
  }

  #onError(command: Command, { errno, sqlState, message }: ServerError): void {
    const isDemoted =
      errno === READ_ONLY_MODE || (errno === OPTION_PREVENTS_STATEMENT && /read.only/i.test(message));
    this.spoiled ||= isDemoted || errno === CONNECTION_KILLED || sqlState.startsWith('08');
    this.writeRefused ||= errno === READ_ONLY_TRANSACTION;
    const sql = sqlOf(command);
    this.statusUnknown ||= !this.autocommit || (sql !== '' && !isPlain(sql));
    // A deadlock ends the transaction without saying so, and each statement after it would commit by itself.
    // This stops that, changes nothing in a transaction that lives, and brings a status that says which it is.
    if (this.transaction && this.inTransaction && sql !== HOLD_COMMITS) runNext(this.core, HOLD_COMMITS);
  }
}

function connectionLost(): Error {
  const fields = { code: 'PROTOCOL_CONNECTION_LOST', fatal: true };
  return Object.assign(new Error('Connection lost: the socket was closed.'), fields);
}
