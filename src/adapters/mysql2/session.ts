import { AsyncResource } from 'node:async_hooks';
import type { Connection } from 'mysql2/promise';
import type { Link } from '../../runtime/adapter.js';
import { isPureRead } from '../../sql/pure-reads.js';
import { LastStatement } from './activity.js';
import { WatchedConfig } from './config/watched-config.js';
import { Counters } from './counters.js';
import * as driver from './driver.js';
import type { Command, Core, Packet, ServerError, Statement } from './driver.js';
import type { OpenTransaction } from './open-transaction.js';
import { SessionState } from './session-state.js';
import { assigns, readStatement, takesNamedLock, type Reading } from './statements.js';
import { finishStream } from './streams.js';
import { MORE_RESULTS, OkPacket } from './trackers.js';

const OPTION_PREVENTS_STATEMENT = 1290;
const READ_ONLY_MODE = 1836;
const CONNECTION_KILLED = 1927;

const READING = Symbol('reading');
type ReadCommand = Command & { [READING]?: Reading };

/** For a command that runs no statement, or that the driver slips in by itself. */
const INERT: Reading = { kind: 'inert', effects: [] };
const NEW_SESSION: Reading = { kind: 'rollback', effects: ['trackers'] };

const kindOfSent = (command: ReadCommand): Reading['kind'] => (command[READING] ?? INERT).kind;

/** By connection, and by the callback connection and socket inside it, which a view also hands out. */
const sessions = new WeakMap<object, Session>();

export function sessionOf(part: object): Session | undefined {
  return sessions.get(part);
}

export interface SessionOptions {
  readonly link: Link;
  /** Reading the whole of each statement takes time, so it is done only where `changed` is asked for. */
  readonly looksForChanges: boolean;
}

/** Sees each command of one connection as it is queued, and each answer just before the driver does. */
export class Session {
  readonly connection: Connection;
  readonly core: Core;
  readonly state: SessionState;
  readonly config: WatchedConfig;
  readonly counters: Counters;
  readonly last: LastStatement;
  /** Prepared and not closed. Once their lease ends nobody else can close them, and the server limits them. */
  readonly statements = new Map<number, Statement>();
  /** Takes off all that the session put on the connection. */
  readonly detach: () => void;
  /** How `onConnect` left things. */
  clean: { autocommit: boolean; database: string | undefined };
  /** Set while `pool.transaction` or `pool.pin` has a transaction open. */
  transaction: OpenTransaction | undefined;
  /** How many commands have been seen both as they were queued and as they were answered. */
  exchanges = 0;
  /** A command has run since `onConnect`. */
  used = false;
  /** This lease has called GET_LOCK. */
  tookNamedLock = false;
  /** No cleaning can make this connection safe to lend again. */
  spoiled = false;
  /** Called when the server refuses a write because it is read-only. */
  onReadOnly: (() => void) | undefined;

  readonly #options: SessionOptions;
  #isPreparing = false;
  /** The command whose last packet the driver is handling. */
  #ending: Command | undefined;
  #onRest: (() => void)[] = [];

  constructor(core: Core, options: SessionOptions) {
    this.#options = options;
    this.core = core;
    this.state = new SessionState(core.config.database || undefined, () => core._statements.clear());
    this.config = new WatchedConfig(core);
    this.counters = new Counters(core);
    this.last = new LastStatement(core);
    this.clean = { autocommit: true, database: this.state.database };
    const { stream } = core;
    const { broken } = options.link;
    // Not bound: V8 can inline one function that all connections share.
    const { addCommand, handlePacket } = core;
    const [prepare, promise] = [core.prepare.bind(core), core.promise.bind(core)];

    // A wrapper made for each call would be unknown to the views' rules, and leave a listener behind.
    const wrappers = new Map<unknown, Connection>();
    core.promise = (given) => {
      // A view gives the driver a stand-in for each function, and another in each lease.
      const library = (given?.prototype.constructor ?? Promise) as PromiseConstructor;
      if (!wrappers.has(library)) wrappers.set(library, promise(library).on('error', broken));
      sessions.set(wrappers.get(library)!, this);
      return wrappers.get(library)!;
    };
    this.connection = core.promise();
    sessions.set(core, this).set(stream, this);

    // mysql2 emits no error if a query's callback can be given it, so the socket is watched as well.
    const closed = (): void => (broken(core._fatalError ?? connectionLost()), this.#wake());
    stream.on('close', closed).on('error', closed);

    // mysql2 has no event for commands and answers, and only these see every route that a borrower has.
    core.prepare = (...args) => ((this.#isPreparing = true), prepare(...args));
    const watchedAdd = (core.addCommand = (command) => (
      this.#onCommand(command),
      addCommand.call(core, command)
    ));
    core.handlePacket = (packet) => {
      const command = core._command;
      if (!packet || !command || core._paused) return handlePacket.call(core, packet);
      // First, as the driver calls the borrower back, who may check the connection in there and then.
      this.#onPacket(packet, command);
      handlePacket.call(core, packet);
      if (core._command === command) return;
      this.#ending = undefined;
      this.last.afterCommand(command);
      if (this.#onRest.length > 0 && this.isAtRest) this.#wake();
    };

    this.detach = () => {
      for (const wrapper of wrappers.values()) wrapper.off('error', broken);
      stream.off('close', closed).off('error', closed);
      for (const name of ['handlePacket', 'prepare', 'promise']) Reflect.deleteProperty(core, name);
      if (core.addCommand === watchedAdd) Reflect.deleteProperty(core, 'addCommand');
    };
  }

  get changed(): boolean {
    return this.state.changed || this.config.isChanged;
  }

  get isAtRest(): boolean {
    return driver.isAtRest(this.core, this.#ending);
  }

  get isLost(): boolean {
    return this.spoiled || this.state.lockedForGood || this.core._paused || driver.isClosing(this.core);
  }

  get needsRollback(): boolean {
    const { state } = this;
    return state.inTransaction || state.statusUnknown || state.nextTransactionSet || !!this.transaction;
  }

  /** Only a pool that wipes after changes promises that a borrower sees nothing of the last. */
  get showsInsertId(): boolean {
    return this.#options.looksForChanges && this.state.hasInsertId;
  }

  get isDirty(): boolean {
    const { state, clean } = this;
    return (
      this.isLost ||
      !this.isAtRest ||
      this.needsRollback ||
      this.showsInsertId ||
      state.autocommit !== clean.autocommit ||
      state.database !== clean.database ||
      state.tablesLocked ||
      state.writeRefused ||
      state.replaced ||
      this.statements.size > 0
    );
  }

  /** The session as it stands now counts as clean. */
  establish(): void {
    const { state } = this;
    this.clean = { autocommit: state.autocommit, database: state.database };
    this.used = this.tookNamedLock = false;
    state.replaced = state.changed = state.lockedForGood = state.hasInsertId = false;
    this.config.establish();
    this.statements.clear();
  }

  /** Resolves once no command is running or queued, or the socket has closed. */
  comesToRest(): Promise<void> {
    if (this.isAtRest || driver.isClosing(this.core)) return Promise.resolve();
    return new Promise((resolve) => this.#onRest.push(resolve));
  }

  /** Whether a command surely leaves nothing behind. This reads the whole of its text. */
  onlyReads(command: ReadCommand): boolean {
    const { kind, effects } = command[READING] ?? INERT;
    if (kind === 'inert') return effects.length === 0;
    return kind === 'plain' && isPureRead(driver.sqlOf(command), 'mysql', this.state.escapes);
  }

  #wake(): void {
    for (const resolve of this.#onRest.splice(0)) resolve();
  }

  #onCommand(command: ReadCommand): void {
    const kind = driver.kindOfCommand(command);
    command[READING] =
      kind === 'statement' ? this.#read(command) : kind === 'new-session' ? NEW_SESSION : INERT;
    if (kind === 'prepare' && this.#isPreparing) this.#keepStatementOf(command);
    else if (kind === 'close') this.statements.delete(command.id!);
    else if (kind === 'new-session') [this.state.replaced, this.counters.isExact] = [true, false];
    else if (kind === 'unknown') this.spoiled = true;
    this.used ||= kind !== 'ping' && !driver.isOwn(command);
    this.transaction?.beforeCommand(command, command[READING].kind);
    this.last.beforeCommand();
  }

  #read(command: Command): Reading {
    const { state } = this;
    const sql = driver.sqlOf(command);
    const reading = readStatement(sql, state.escapes, driver.takesSeveralStatements(this.core));
    if (driver.isOwn(command)) return reading;
    this.tookNamedLock ||= takesNamedLock(sql, state.escapes);
    if (this.#options.looksForChanges) state.changed ||= assigns(sql, state.escapes);
    // Or its pipes and functions would run in the async context of the socket.
    if (driver.callsOut(command)) command.execute = AsyncResource.bind(command.execute.bind(command));
    return reading;
  }

  #keepStatementOf(prepare: Command): void {
    const { onResult } = prepare;
    this.#isPreparing = false;
    driver.keepOutOfCache(prepare, this.core);
    if (!onResult) return;
    prepare.onResult = (error, statement) => {
      if (statement) this.statements.set(statement.id, statement);
      onResult.call(prepare, error, statement);
    };
  }

  #onPacket(packet: Packet, command: Command): void {
    const kind = driver.kindOfPacket(packet, command);
    if (kind === undefined) return;
    if (kind === 'error') return this.#onError(command, packet.clone().asError(this.core.clientEncoding));
    const { state } = this;
    const { inTransaction: wasOpen, statusUnknown: hadFailed } = state;
    const ok = kind === 'ok' ? new OkPacket(packet) : undefined;
    const status = ok?.status ?? packet.buffer[packet.offset + 3]! | (packet.buffer[packet.offset + 4]! << 8);
    if (ok) state.onOk(ok);
    else state.onEndOfRows(status);
    if (wasOpen && !state.inTransaction) {
      const isRollback = hadFailed ? kindOfSent(command) !== 'commit' : kindOfSent(command) === 'rollback';
      this.#options.link.report?.(isRollback ? 'rolled-back' : 'committed');
    }
    this.transaction?.onResult(ok?.reports);
    if (!(status & MORE_RESULTS)) this.#onAnswered(command, undefined);
  }

  #onError(command: Command, error: ServerError): void {
    const { errno, sqlState, message } = error;
    // The second number is also that of other options, and the message is in the server's language.
    const isReadOnly =
      errno === READ_ONLY_MODE || (errno === OPTION_PREVENTS_STATEMENT && /read.only/i.test(message));
    this.spoiled ||= isReadOnly || errno === CONNECTION_KILLED || sqlState.startsWith('08');
    this.state.onError(error, kindOfSent(command));
    if (!driver.isOwn(command)) this.#options.link.report?.('failed', error);
    this.#onAnswered(command, error);
    if (isReadOnly) this.onReadOnly?.();
  }

  #onAnswered(command: ReadCommand, error: ServerError | undefined): void {
    const { state, transaction } = this;
    const reading = command[READING];
    this.#ending = command;
    if (reading === undefined) return;
    this.exchanges++;
    if (!command.onResult) finishStream(command);
    const isRead = reading.kind === 'inert' || (reading.kind === 'plain' && state.isTracked);
    if (!isRead && !driver.isOwn(command)) {
      state.afterStatement(reading);
      if (!state.isTracked && state.inTransaction) state.hasWritten ||= !this.onlyReads(command);
    }
    const isHarmless = transaction?.afterCommand(command, reading.kind, error?.errno);
    if (!isHarmless) this.counters.count(reading.kind, error !== undefined);
  }
}

function connectionLost(): Error {
  const fields = { code: 'PROTOCOL_CONNECTION_LOST', fatal: true };
  return Object.assign(new Error('Connection lost: the socket was closed.'), fields);
}
