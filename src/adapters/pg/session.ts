import type pg from 'pg';
import type { Link } from '../../runtime/adapter.js';
import { readClock } from '../../runtime/environment.js';
import { excerptOf } from '../../sql/excerpt.js';
import { postgresTextOf, type PostgresText } from '../../sql/postgres-text.js';
import { Changes } from './changes.js';
import { showStatus } from './driver.js';
import { NO_VALUES, type Request, type Step } from './requests/request.js';
import type { StatementCache } from './statements/cache.js';
import { NamedStatements } from './statements/named.js';
import { TransactionWatch } from './transaction-watch.js';

/** A statement of the pool's that must run before the next query, and saves a round trip by going with it. */
export interface Due extends Step {
  /** It drops prepared statements, and an older server undoes it if the query that it went with fails. */
  readonly isWipe: boolean;
}

export const beginOf = (text: string): Due => ({
  role: 'due',
  kind: 'begin',
  text,
  values: NO_VALUES,
  isWipe: false,
});
export const WIPE: Due = { role: 'due', kind: 'other', text: 'DISCARD ALL', values: NO_VALUES, isWipe: true };

const READ_ONLY_TRANSACTION = '25006';

/** By the first word of a command's tag, how far it may reach. A tag that is not here may have changed a schema. */
const REACHES = new Map(
  Object.entries({
    // Whether a SET is local, or a cursor is held, only the text tells.
    none: `SELECT INSERT UPDATE DELETE MERGE BEGIN START COMMIT ROLLBACK SAVEPOINT RELEASE SHOW COPY FETCH MOVE CLOSE
      EXPLAIN NOTIFY LOCK TRUNCATE SET DECLARE`,
    session: 'RESET DEALLOCATE DISCARD CALL LISTEN UNLISTEN PREPARE LOAD VACUUM ANALYZE CHECKPOINT REFRESH',
  }).flatMap(([reach, tags]) => tags.split(/\s+/).map((tag) => [tag, reach as 'none' | 'session'])),
);

/** What one connection's server has said about its session. It only listens, so knowing costs no round trip. */
export class Session {
  readonly client: pg.Client;
  readonly link: Link;
  readonly transaction = new TransactionWatch();
  /** The prepared statements to close along with the next query. */
  readonly toClose: string[] = [];
  readonly named: NamedStatements;
  readonly changes: Changes | undefined;
  cache: StatementCache | undefined = undefined;
  /** It has yet to run, or has failed. */
  due: Due | undefined = undefined;
  /** Whether a backslash escapes in a plain string. */
  escapes: 'none' | 'single' = 'none';

  /** The channels listened to may differ from those that `onConnect` left. */
  channelsChanged = false;
  /** Those, as the server lists them, if `onConnect` may have listened to any. */
  ownChannels: Promise<unknown> | undefined = undefined;
  /** A write was refused as read-only. Only the server can tell whether it has been demoted. */
  writeRefused = false;
  /** A query that failed may have taken an advisory lock, which no rollback frees. */
  mayHoldLock = false;
  /** A borrower's query has run since `onConnect`. */
  used = false;
  /** No cleaning can make this connection safe to lend again. */
  spoiled = false;
  /** Why the server is about to hang up. */
  fatalError: unknown = undefined;
  /** The last statement, and when it ended or the running one began. */
  lastText: string | undefined = undefined;
  since: number | undefined = undefined;
  /** Never read: it keeps a lease from being collected until its queries are done. */
  anchor: object | undefined = undefined;
  /** Each is called once, when the connection has come to rest or is spoiled. */
  readonly sleepers = new Set<() => void>();

  constructor(client: pg.Client, link: Link, watchesChanges: boolean) {
    this.client = client;
    this.link = link;
    this.named = new NamedStatements(client, this.toClose);
    this.changes = watchesChanges ? new Changes() : undefined;
  }

  /** The pool's BEGIN may not have been sent yet. */
  get hasBegun(): boolean {
    return this.transaction.isOpen || this.due?.isWipe === false;
  }

  read(text: string): PostgresText {
    return postgresTextOf(text, this.escapes);
  }

  factsOf(request: Request): PostgresText {
    return (request.facts ??= request.use?.prepared.facts ?? this.read(request.text ?? ''));
  }

  setDue(due: Due | undefined): void {
    this.due = due;
    showStatus(this.client, due?.isWipe === false ? 'T' : this.transaction.status);
  }

  dueHasRun(): void {
    if (this.due?.isWipe) this.#forgetStatements();
    else this.transaction.status = 'T';
    this.due = undefined;
  }

  /** For a text that has run, or that a cursor sends beside the one that it shows. */
  note(facts: PostgresText): void {
    this.changes?.ran(facts);
    if (facts.changesSetting) this.cache?.changed(facts.changesSession ? 'session' : 'transaction');
  }

  onCommand(tag: string, request: Request): void {
    const { transaction } = this;
    transaction.lastTag = tag;
    if (request.hasColumns && tag.startsWith('SELECT')) return;
    if (transaction.isGuarding) {
      transaction.committedByHand ||= tag === 'COMMIT';
      // ROLLBACK TO has the same tag, and AND CHAIN the same status.
      transaction.rolledBack ||= tag === 'ROLLBACK' && this.factsOf(request).kinds.includes('rollback');
    }
    if (request.origin === 'borrower') this.#noteCommand(tag, request);
    if (tag === 'DISCARD ALL' || tag === 'DEALLOCATE ALL') this.#forgetStatements();
    else if (tag === 'DEALLOCATE') this.named.doubtAll();
  }

  onError(error: pg.DatabaseError, request: Request): 'reported' | 'retried' {
    const { transaction } = this;
    const { steps, use, query, isAtOwnStep } = request;
    transaction.lastTag = '';
    this.since = readClock();
    if (steps?.[request.stepsDone]?.role === 'due') {
      if (steps[0] === WIPE) this.spoil();
      else transaction.rolledBack = true;
    }
    if (steps?.[0] === WIPE) this.due = WIPE;
    if (use && !use.isBound && this.cache!.failed(use, error, isAtOwnStep)) return 'retried';
    if (query.name && isAtOwnStep) this.named.failed(query.name, error.code);
    this.writeRefused ||= error.code === READ_ONLY_TRANSACTION;
    // The server hangs up next, and pg reports that. Waiting for it lets the borrower's listeners hear it too.
    if (error.severity === 'FATAL' || error.severity === 'PANIC') {
      this.fatalError = error;
      this.spoil();
    } else if (this.factsOf(request).kinds.includes('procedure')) {
      // It may have committed a part, and gets no tag.
      this.#noteCommand('DO', request);
    }
    this.link.report?.('failed', error);
    return 'reported';
  }

  onReady(status: string, request: Request): void {
    const { transaction, cache } = this;
    const { text, origin } = request;
    this.since = readClock();
    const ending = transaction.onReady(status);
    // Later statements would each commit, though the pool is going to report that nothing was written.
    this.setDue(ending === 'rolled-back' && transaction.isGuarding ? beginOf('BEGIN') : this.due);
    if (origin === 'borrower') {
      this.used = true;
      this.lastText = text === undefined ? this.lastText : excerptOf(text);
      if ((cache ?? this.changes) !== undefined) this.note(this.factsOf(request));
    }
    if (ending) this.link.report?.(ending);
    if (status === 'I') cache?.settle();
  }

  onParameter(name: string, value: string, request: Request | undefined): void {
    if (name === 'standard_conforming_strings') this.escapes = value === 'off' ? 'single' : 'none';
    this.changes?.reported(name, value);
    // Those of withSettings have statements of their own.
    if (!request?.settings?.has(name.toLowerCase())) this.cache?.changed('session');
  }

  rested(): void {
    this.anchor = undefined;
    if (this.sleepers.size > 0) this.#wake();
  }

  spoil(): void {
    this.spoiled = true;
    this.#wake();
  }

  lose(error: unknown): void {
    this.spoil();
    this.link.broken(this.fatalError ?? error);
  }

  #wake(): void {
    for (const wake of this.sleepers) wake();
    this.sleepers.clear();
  }

  #forgetStatements(): void {
    this.named.forgetAll();
    this.cache?.forgetAll();
  }

  #noteCommand(tag: string, request: Request): void {
    const verb = tag.includes(' ') ? tag.slice(0, tag.indexOf(' ')) : tag;
    if (verb === 'LISTEN' || verb === 'CALL' || verb === 'DO') this.channelsChanged = true;
    else if (verb === 'UNLISTEN' || verb === 'DISCARD')
      this.channelsChanged ||= this.ownChannels !== undefined;
    if ((this.cache ?? this.changes) === undefined) return;
    // CREATE TABLE AS and SELECT INTO have the tag of a SELECT, and no rows.
    const makesTable = verb === 'SELECT' || (verb === 'EXPLAIN' && this.factsOf(request).changesSession);
    const reach = makesTable ? 'schema' : (REACHES.get(verb) ?? 'schema');
    if (reach === 'none') return;
    this.cache?.changed(reach);
    if (this.changes) this.changes.isSuspect = true;
  }
}
