import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import type { Link, Settings } from '../../../src/index.js';
import type { Fault, Setup, Verb } from './program.js';

export class DatabaseError extends Error {}
export class ConflictError extends DatabaseError {}
export class NoAnswerError extends DatabaseError {}

interface Result {
  readonly command: string;
  readonly rows?: number[];
}
type Callback = (error: Error | null, result?: Result) => void;

/** A real driver hears its answers from a socket, in no caller's async context. */
const socketContext = new AsyncResource('Socket');

/** One table of numbers. It knows what SQL means, and nothing of the pool. */
export class Database {
  readonly committed: number[] = [];
  /** Every insert that a connection was given, whatever came of it. */
  readonly sent: number[] = [];
  /** Each befalls the next statement of its kind. */
  readonly faults: Fault[] = [];
  readonly sessions: Session[] = [];
  /** What the pool said of settings as each row was sent. */
  readonly settings = new Map<number, Settings | undefined>();

  constructor(readonly setup: Setup) {}
}

/** The server's side of one connection. */
export class Session {
  /** The transaction, and then each savepoint, with the rows written since. */
  levels: { name: string; rows: number[] }[] = [];
  /** A statement has failed, and PostgreSQL would now accept only a rollback. */
  isAborted = false;
  /** The server has committed the present transaction of its own accord. */
  hasCommittedEarly = false;
  isOpen = true;
  readonly unanswered: { sql: string; callback: Callback }[] = [];
  readonly id: number;

  constructor(
    readonly database: Database,
    readonly link: Link,
  ) {
    this.id = database.sessions.push(this);
  }

  /** Statements are answered one at a time, in order. */
  send(sql: string, callback: Callback) {
    const { sent, settings, setup } = this.database;
    if (sql.startsWith('INSERT')) {
      sent.push(numberIn(sql));
      settings.set(numberIn(sql), this.link.settings!());
    }
    if (setup.driver === 'synchronous') return this.#answer(sql, callback);
    if (this.unanswered.push({ sql, callback }) === 1) this.#answerLater();
  }

  close() {
    this.isOpen = false;
    this.levels = [];
  }

  #answerLater() {
    const answer = () => {
      const { sql, callback } = this.unanswered[0];
      this.#answer(sql, (error, result) => {
        this.unanswered.shift();
        if (this.unanswered.length > 0) this.#answerLater();
        callback(error, result);
      });
    };
    const isInstant = this.database.setup.driver === 'instant';
    socketContext.runInAsyncScope(() => (isInstant ? queueMicrotask(answer) : setTimeout(answer, 1)));
  }

  #answer(sql: string, callback: Callback) {
    let result: Result;
    try {
      result = this.#suffer(sql);
    } catch (error) {
      this.isAborted = this.levels.length > 0 && !this.database.setup.forgiving;
      return callback(error as Error);
    }
    callback(null, result);
  }

  #suffer(sql: string): Result {
    if (!this.isOpen) throw new NoAnswerError('The connection is closed.');
    const verb = /^(ROLLBACK TO|\w+)/.exec(sql)![0] as Verb;
    const { faults } = this.database;
    const place = faults.findIndex(({ at }) => at === verb);
    if (place < 0) return this.#execute(verb, sql);
    const [{ kind }] = faults.splice(place, 1);
    if (kind === 'error' || kind === 'conflict') {
      // As when a deferred constraint fails.
      if (verb === 'COMMIT') this.levels = [];
      throw new (kind === 'error' ? DatabaseError : ConflictError)(`${verb} failed.`);
    }
    if (kind === 'commits') {
      this.#commitEarly();
      return this.#execute(verb, sql);
    }
    if (kind === 'evicted') {
      this.close();
      const conflict = new ConflictError('The session was ended for a conflict.');
      this.link.broken(conflict);
      throw new NoAnswerError(`The connection was lost at ${verb}.`);
    }
    if (kind !== 'cut' && !this.isAborted) this.#execute(verb, sql);
    if (kind === 'overdue') throw new NoAnswerError(`${verb} was not answered in time.`);
    const error = new NoAnswerError(`The connection was lost at ${verb}.`);
    this.close();
    this.link.broken(error);
    throw error;
  }

  /** PostgreSQL only warns of a BEGIN inside a transaction. */
  #begin() {
    this.levels[0] ??= { name: '', rows: [] };
    this.hasCommittedEarly = false;
  }

  /** No pool could roll back a pin after this, so there it does not happen. */
  #commitEarly() {
    const { forgiving, pinned } = this.database.setup;
    if (!forgiving || pinned || this.levels.length === 0) return;
    this.#execute('COMMIT', 'COMMIT');
    this.hasCommittedEarly = true;
  }

  #execute(verb: string, sql: string): Result {
    const { levels, database } = this;
    const rowsOf = (some: typeof levels) => some.flatMap(({ rows }) => rows);
    if (verb === 'COMMIT' || verb === 'ROLLBACK') {
      const command = this.isAborted ? 'ROLLBACK' : verb;
      if (command === 'COMMIT') database.committed.push(...rowsOf(levels));
      this.levels = [];
      this.isAborted = this.hasCommittedEarly = false;
      return { command };
    }
    if (this.isAborted && verb !== 'ROLLBACK TO') throw new DatabaseError('The transaction is aborted.');
    const name = sql.split(' ').at(-1)!;
    if (verb === 'SELECT') return { command: verb, rows: [...database.committed, ...rowsOf(levels)] };
    if (verb === 'INSERT') (levels.at(-1)?.rows ?? database.committed).push(numberIn(sql));
    else if (verb === 'BEGIN') this.#begin();
    else if (verb === 'SAVEPOINT' && levels.length > 0) levels.push({ name, rows: [] });
    else {
      const place = levels.findLastIndex((level) => level.name === name);
      if (place < 1) throw new DatabaseError(`Cannot run ${sql}.`);
      const since = rowsOf(levels.splice(place));
      if (verb === 'RELEASE') levels[place - 1].rows.push(...since);
      else levels.push({ name, rows: [] });
      this.isAborted = false;
    }
    return { command: verb };
  }
}

const numberIn = (sql: string) => Number(/\d+/.exec(sql)![0]);

/** The driver's object, with a method for each way in which drivers answer. */
export class Client {
  readonly id: number;
  readonly #session: Session;

  constructor(session: Session) {
    this.id = session.id;
    this.#session = session;
  }

  async query(sql: string) {
    return new Promise<Result>((resolve, reject) =>
      this.#session.send(sql, (error, result) => (error ? reject(error) : resolve(result!))),
    );
  }

  queryThen(sql: string, callback: Callback) {
    this.#session.send(sql, callback);
  }

  /** Emits `answer`. */
  stream(sql: string) {
    const events = new EventEmitter();
    this.#session.send(sql, () => events.emit('answer'));
    return events;
  }

  /** Only for a synchronous database. */
  exec(sql: string) {
    let answer: Result | undefined;
    this.#session.send(sql, (error, result) => {
      if (error) throw error;
      answer = result;
    });
    return answer!;
  }
}
