/** What each statement does to a session's open transaction and savepoints, outermost first. */
const EFFECTS = {
  write: ({ levels, rows }, row) => (levels.at(-1) ?? rows).push(row),
  begin: ({ levels }) => levels.push([]),
  commit: ({ levels, rows }) => rows.push(...levels.splice(0).flat()),
  rollback: ({ levels }) => levels.splice(0),
  savepoint: ({ levels }) => levels.push([]),
  releaseSavepoint: ({ levels }) => levels.at(-2).push(...levels.pop()),
  rollbackToSavepoint: ({ levels }) => levels.pop(),
  reset: ({ levels }) => levels.splice(0),
};
const CONTROLS = Object.keys(EFFECTS).filter((kind) => kind !== 'write' && kind !== 'reset');

class Connection {
  #session;
  constructor(session) {
    this.#session = session;
  }
  get id() {
    return this.#session.id;
  }
  async send(kind, row) {
    return this.#session.send(kind, row);
  }
  async write(row) {
    return this.send('write', row);
  }
}

/** Runs its statements in order, as a driver does. Those that begin or end a transaction wait for a move. */
class Session {
  levels = [];
  queue = [];
  isOpen = true;
  wasReset = false;
  connection = new Connection(this);

  constructor(id, rows, link) {
    Object.assign(this, { id, rows, link });
  }

  send(kind, row) {
    return new Promise((resolve, reject) => {
      this.queue.push({ kind, row, resolve, reject });
      this.#goOn();
    });
  }

  /** With a `doubt`, the statement takes effect all the same, and the adapter then throws that. */
  answer(doubt) {
    const { kind, row, resolve, reject } = this.queue.shift();
    EFFECTS[kind](this, row);
    if (doubt) reject(doubt);
    else resolve();
    this.#goOn();
  }

  /** A COMMIT that the server refuses ends the transaction. Any other statement just has no effect. */
  refuse() {
    const { kind, reject } = this.queue.shift();
    if (kind === 'commit') EFFECTS.rollback(this);
    reject(new Error('The server refused.'));
    this.#goOn();
  }

  /** The statement takes effect, and the socket closes before the answer. The pool is not told. */
  loseAnswer() {
    EFFECTS[this.queue[0].kind](this);
    this.close();
  }

  break() {
    this.link.broken(new Error('The socket broke.'));
    this.close();
  }

  close() {
    this.isOpen = false;
    EFFECTS.rollback(this);
    this.#goOn();
  }

  #goOn() {
    if (!this.isOpen)
      for (const { reject } of this.queue.splice(0)) reject(new Error('The socket is closed.'));
    if (this.queue.length > 0 && !CONTROLS.includes(this.queue[0].kind)) this.answer();
  }
}

/** One table with SQL's transactions, and an adapter for it. */
export class Database {
  /** What has been committed. */
  rows = [];
  sessions = [];

  constructor(members) {
    const sessionOf = ({ id }) => this.sessions[id];
    this.adapter = {
      fenced: true,
      connect: (link) => {
        this.sessions.push(new Session(this.sessions.length, this.rows, link));
        return this.sessions.at(-1).connection;
      },
      disconnect: (connection) => sessionOf(connection).close(),
      isDirty: (connection) => sessionOf(connection).levels.length + sessionOf(connection).queue.length > 0,
      reset(connection) {
        sessionOf(connection).wasReset = true;
        return connection.send('reset');
      },
      transactions: {
        ...Object.fromEntries(CONTROLS.map((kind) => [kind, (connection) => connection.send(kind)])),
        isConflict: () => true,
      },
      ...members,
    };
  }
}
