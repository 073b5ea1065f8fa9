import { TransactionOutcomeUnknownError } from '../../runtime/errors.js';
import { EarlyEnds, possiblyCommittedError } from '../shared/outcome.js';
import { endsBetween, type Counters, type Counts, type Signs } from './counters.js';
import {
  isClosing,
  isOwn,
  kindOfCommand,
  runNext,
  send,
  waitingCommands,
  type Command,
  type Core,
} from './driver.js';
import type { SessionState } from './session-state.js';
import type { Kind } from './statements.js';
import type { Reports } from './trackers.js';

const LOCK_WAIT_TIMEOUT = 1205;
const DEADLOCK = 1213;

/** Without it, each statement after an early end would commit by itself. A live transaction is not affected. */
export const HOLD_COMMITS = 'SET autocommit = 0';

/** What this needs of the session. */
interface Host {
  readonly core: Core;
  readonly state: SessionState;
  readonly counters: Counters;
  onlyReads(command: Command): boolean;
}

/** How things stood when a savepoint was set. */
interface Savepoint {
  readonly timeouts: number;
  readonly hadLastingWrite: boolean;
}

const AT_BEGIN: Savepoint = { timeouts: 0, hadLastingWrite: false };

/**
 * Follows the transaction of `pool.transaction` or `pool.pin`, to learn if a statement in it ends it, and how. It
 * sends no statement between one of the borrower's and a read, which may be asking for that one's warnings or rows.
 */
export class OpenTransaction {
  readonly ends = new EarlyEnds();
  /** As it was when the transaction began. */
  readonly autocommit: boolean;
  /** The adapter itself is ending the transaction. */
  isMuted = false;

  readonly #host: Host;
  readonly #savepoints = new Map<string | undefined, Savepoint>();
  /** The status before the statement that is to be judged. */
  #before: { inTransaction: boolean; autocommit: boolean };
  #hasWork = false;
  #hasLastingWrite = false;
  /** Queries that have timed out, and have not been undone. Nobody knows whether one took effect. */
  #timeouts = 0;
  /** Statements that may commit, and have been queued but not judged. */
  #commitsUnderWay = 0;
  /** An error has no status, so its statement is judged by that of the next answer. */
  #failed: { kind: Kind; errno: number } | undefined;
  /** The trackers have told of a transaction's begin or end in the running command. */
  #heardEnd = false;
  /** Set once an opaque statement may have ended the transaction. */
  #suspicion: { counts: Counts | undefined | Promise<Counts | undefined>; signs: Signs } | undefined;

  constructor(host: Host) {
    this.#host = host;
    this.autocommit = host.state.autocommit;
    this.#before = { inTransaction: true, autocommit: this.autocommit };
  }

  /** What can be said of it without asking the server any more. */
  get doubt(): Error | undefined {
    const isUnsure = this.#suspicion !== undefined || this.#commitsUnderWay > 0;
    return this.ends.doubt() ?? (isUnsure ? possiblyCommittedError() : this.#doubtOfLastingWrite());
  }

  /** The same, once the server has answered a ROLLBACK without a warning. That does not speak for an earlier end. */
  get doubtAfterRollback(): Error | undefined {
    return this.ends.doubt() ?? (this.ends.hasLostWork ? this.#doubtOfLastingWrite() : undefined);
  }

  addSavepoint(name: string): void {
    this.ends.addSavepoint(name);
    this.#savepoints.set(name, { timeouts: this.#timeouts, hadLastingWrite: this.#hasLastingWrite });
  }

  savepoint(name: string | undefined): Savepoint {
    return this.#savepoints.get(name) ?? AT_BEGIN;
  }

  onTimeout(): void {
    this.#timeouts++;
  }

  /** As in PostgreSQL, the work around a timeout cannot be kept unless a rollback to a savepoint has undone it. */
  hasTimedOut(sinceSavepoint?: string): boolean {
    return this.#timeouts > this.savepoint(sinceSavepoint).timeouts;
  }

  onRollbackTo(savepoint: string): void {
    this.#timeouts = this.savepoint(savepoint).timeouts;
  }

  /** Called before a command is queued. */
  beforeCommand(command: Command, kind: Kind): void {
    if (this.isMuted || isOwn(command)) return;
    const { counters } = this.#host;
    if (mayCommit(kind)) this.#commitsUnderWay++;
    if (kind === 'opaque' && !counters.areOwn && !this.#suspicion) this.#suspect(counters.read());
    // Ahead of a commit, the answer also brings the trackers' word on whether there is any work to commit.
    if ((mayCommit(kind) && kind !== 'opaque') || (this.#isExposed && !this.#host.onlyReads(command)))
      this.#holdCommits();
  }

  /** Called for each result of a command. */
  onResult(reports: Reports | undefined): void {
    this.#heardEnd ||= reports?.hasCharacteristics !== undefined;
    this.#hasLastingWrite ||= this.#host.state.hasLastingWrite;
  }

  /** Called before the next command starts. Gives true for an opaque statement that is known to have ended nothing. */
  afterCommand(command: Command, kind: Kind, errno: number | undefined): boolean {
    const { core, state } = this.#host;
    if (errno !== undefined) {
      if (this.isMuted) return false;
      if (kind === 'opaque') this.#suspect();
      if (this.#failed && mayCommit(kind)) this.ends.add('possible-commit');
      this.#failed ??= { kind, errno };
      // A ping brings the status, and leaves the error for SHOW WARNINGS.
      if (kindOfCommand(command) !== 'ping') runNext(core, () => core.ping(() => {}));
      return false;
    }
    if (!this.isMuted) {
      if (this.#failed) this.#judge(this.#failed.kind, this.#failed.errno);
      if (!isOwn(command)) this.#judge(kind, undefined, command);
      else if (kind === 'mode' && state.isTracked && state.inTransaction) this.#hasWork = state.hasWritten;
      if (this.#isExposed && waitingCommands(core).some((each) => !this.#host.onlyReads(each)))
        runNext(core, () => this.#holdCommits());
    }
    this.#failed = undefined;
    this.#heardEnd = false;
    this.#noteStatus();
    return kind === 'opaque' && !this.#suspicion;
  }

  /** Brings `ends` up to date, if an opaque statement may have ended the transaction. Nothing may be running. */
  async judgeSuspects(): Promise<void> {
    const suspicion = this.#suspicion;
    if (suspicion === undefined) return;
    this.#suspicion = undefined;
    const { core, counters } = this.#host;
    // It stays in doubt until the answer has come.
    this.#commitsUnderWay++;
    const [before, after] = await Promise.all([suspicion.counts, counters.read()]);
    if (!after && isClosing(core)) return;
    this.#commitsUnderWay--;
    this.ends.add(...endsBetween(before, after, suspicion.signs));
  }

  /** The transaction has ended early, and the next write would commit by itself. */
  get #isExposed(): boolean {
    const { state } = this.#host;
    return !state.inTransaction && state.autocommit;
  }

  #holdCommits(): void {
    const { core } = this.#host;
    send(core, HOLD_COMMITS, (error) => error && core.stream.destroy());
  }

  #suspect(counts: Promise<Counts | undefined> | Counts | undefined = this.#host.counters.counts): Signs {
    this.#suspicion ??= { counts, signs: { closed: false, deadlocked: false, lackedAutocommit: false } };
    return this.#suspicion.signs;
  }

  #noteStatus(): void {
    const { inTransaction, autocommit } = this.#host.state;
    this.#before = { inTransaction, autocommit };
  }

  #judge(kind: Kind, errno: number | undefined, command?: Command): void {
    const { state } = this.#host;
    if (mayCommit(kind)) this.#commitsUnderWay--;
    const closed = this.#before.inTransaction && !state.inTransaction;
    const deadlocked = errno === DEADLOCK || (closed && errno === LOCK_WAIT_TIMEOUT);
    const succeeded = errno === undefined;
    if (kind === 'opaque') {
      this.#hasWork = true;
      const lackedAutocommit = !this.#before.autocommit || !state.autocommit;
      if (!succeeded || closed || lackedAutocommit || this.#heardEnd || !state.isTracked) {
        const signs = this.#suspect();
        signs.closed ||= closed;
        signs.deadlocked ||= deadlocked;
        signs.lackedAutocommit ||= lackedAutocommit;
      }
    } else if (kind === 'schema') {
      this.#hasWork ||= succeeded;
      if (succeeded || closed) this.#onCommit();
    } else if (succeeded ? kind === 'rollback' : closed || deadlocked) {
      this.ends.add('rollback');
      this.#hasWork = false;
    } else if (succeeded && (closed || kind === 'commit' || kind === 'begin')) this.#onCommit();
    else if (command && kind !== 'inert') this.#hasWork ||= state.isTracked || !this.#host.onlyReads(command);
    this.#noteStatus();
  }

  #onCommit(): void {
    this.ends.add(this.#hasWork ? 'commit' : 'empty-commit');
    this.#hasWork = false;
  }

  #doubtOfLastingWrite(): Error | undefined {
    if (!this.#hasLastingWrite) return undefined;
    return new TransactionOutcomeUnknownError(
      'This transaction failed after a statement that writes to a table without transactions, such as one of ' +
        'MyISAM or MEMORY, and no rollback undoes that. Look for its writes before you run it again.',
    );
  }
}

const mayCommit = (kind: Kind): boolean =>
  kind === 'schema' || kind === 'commit' || kind === 'begin' || kind === 'opaque';
