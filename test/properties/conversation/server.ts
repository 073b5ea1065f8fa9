// A PostgreSQL server in memory, which does nothing until it is told to take its next step.
import { Duplex } from 'node:stream';

const CANCEL_REQUEST = 80877102;

const int = (value, bytes = 4) => {
  const buffer = Buffer.alloc(bytes);
  buffer.writeIntBE(value, 0, bytes);
  return buffer;
};
const text = (value) => Buffer.from(`${value}\0`);
function message(letter, ...parts) {
  const body = Buffer.concat(parts);
  return Buffer.concat([Buffer.from(letter), int(body.length + 4), body]);
}
const COLUMNS = message(
  'T',
  int(1, 2),
  text('id'),
  int(0),
  int(0, 2),
  int(25),
  int(-1, 2),
  int(-1),
  int(0, 2),
);
const rowOf = (id) => message('D', int(1, 2), int(id.length), Buffer.from(id));

class Socket extends Duplex {
  bytesRead = 0;
  bytesWritten = 0;
  constructor(readonly onWrite) {
    super();
  }
  setNoDelay() {}
  connect() {
    process.nextTick(() => this.emit('connect'));
  }
  _read() {}
  _write(bytes, _, done) {
    this.bytesWritten += bytes.length;
    this.onWrite(bytes, this);
    done();
  }
  _final(done) {
    done();
    this.destroy();
  }
}

/** A borrower's statement has its id in its text, as `'q7'`, or as its last value. */
const idIn = (sql, values = []) =>
  /'(q\d+)'/.exec(sql)?.[1] ?? (/^select \$1/.test(sql) ? values.at(-1) : undefined);

function readBind(body) {
  const [portal, name] = body.toString('latin1').split('\0');
  let at = portal.length + name.length + 2;
  at += 2 + 2 * body.readInt16BE(at);
  const values = [];
  for (let left = body.readInt16BE(at), from = at + 2; left > 0; left--) {
    const length = body.readInt32BE(from);
    values.push(body.toString('utf8', from + 4, (from += 4 + length)));
  }
  return { portal, name, values };
}

export class ScriptedServer {
  /** Each statement of a borrower's that has begun to run, with the state that it found. */
  ran = [];
  /** The ids of the requests that a cancel has ended. */
  cancelled = [];
  /** Messages that have come and have not been read, and answers that have not been delivered. */
  inbox = [];
  outbox = [];
  /** The sockets of the cancels that are on their way. */
  cancels = [];
  status = 'I';
  running;
  /** The next of these fails: 'begin', 'setting', 'bind' or 'run'. */
  fault;
  socket;
  #statements = new Map();
  #portals = new Map();
  #isSkipping = false;
  #setting;

  /** For pg's option `stream`. The first socket is the session's, and the others are for cancels. */
  open = () =>
    new Socket((bytes, socket) => {
      if (socket === this.socket) return this.#read(bytes);
      if (bytes.readInt32BE(4) === CANCEL_REQUEST) return void this.cancels.push(socket);
      this.socket = socket;
      const greeting = [message('R', int(0)), message('K', int(7), int(7)), message('Z', Buffer.from('I'))];
      process.nextTick(() => socket.push(Buffer.concat(greeting)));
    });

  get isQuiet() {
    return !this.running && this.inbox.length + this.outbox.length + this.cancels.length === 0;
  }

  /** Finishes the statement that is running, or reads on until one is. */
  work() {
    if (this.running) return this.#finish(this.#takes('run') ? '22012' : undefined);
    while (this.inbox.length > 0 && !this.running) this.#handle(...this.inbox.shift());
  }

  deliver(count = Infinity) {
    const bytes = Buffer.concat(this.outbox.splice(0, count));
    if (bytes.length === 0 || this.socket.destroyed) return;
    this.socket.bytesRead += bytes.length;
    this.socket.push(bytes);
  }

  /** As a real one, it ends whatever is running by then. */
  cancelArrives() {
    const socket = this.cancels.shift();
    if (!socket) return;
    if (this.running) {
      this.cancelled.push(this.running.id ?? this.#idAhead());
      this.#finish('57014');
    }
    socket.destroy();
  }

  /** The cancel's socket fails, and the cancel is still on its way. */
  cancelStrays() {
    this.cancels[0]?.destroy(new Error('reset'));
  }

  cut({ isFatal }) {
    if (isFatal) this.#fail('57P01', 'FATAL');
    if (isFatal) this.deliver();
    [this.inbox, this.outbox, this.running] = [[], [], undefined];
    const { socket } = this;
    setImmediate(() => socket.destroy());
    socket.onWrite = () => {};
  }

  #read(bytes) {
    for (let at = 0; at < bytes.length;) {
      const end = at + 1 + bytes.readInt32BE(at + 1);
      this.inbox.push([String.fromCharCode(bytes[at]), Buffer.from(bytes.subarray(at + 5, end))]);
      at = end;
    }
  }

  /** Of the borrower's statement in the same request as the pool's that is running. */
  #idAhead() {
    const end = this.inbox.findIndex(([letter]) => letter === 'S');
    return /q\d+/.exec(this.inbox.slice(0, end).map(([, body]) => body.toString('latin1')))?.[0];
  }

  #takes(fault) {
    return this.fault === fault && !(this.fault = undefined);
  }

  #fail(code, severity = 'ERROR', id = '') {
    this.outbox.push(message('E', text(`S${severity}`), text(`C${code}`), text(`M${id}`), text('')));
    if (this.status === 'T') this.status = 'E';
    this.#isSkipping = true;
  }

  #ready() {
    this.#isSkipping = false;
    if (this.status === 'I') this.#setting = undefined;
    this.outbox.push(message('Z', Buffer.from(this.status)));
  }

  #handle(letter, body) {
    const [first, second] = body.toString().split('\0');
    const say = (...answers) => void this.outbox.push(...answers);
    if (letter === 'S') return this.#ready();
    if (this.#isSkipping || 'HX'.includes(letter)) return;
    if (letter === 'Q') return this.#start({ sql: first, id: idIn(first), isSimple: true });
    if (letter === 'E') return this.#start(this.#portals.get(first));
    if (letter === 'C') {
      if (first[0] === 'S') this.#statements.delete(first.slice(1));
      return say(message('3'));
    }
    if (letter === 'P') {
      if (first && this.#statements.has(first)) return this.#fail('42P05');
      return (this.#statements.set(first, second), say(message('1')));
    }
    if (letter === 'D') {
      const sql =
        first[0] === 'S' ? this.#statements.get(first.slice(1)) : this.#portals.get(first.slice(1)).sql;
      if (first[0] === 'S')
        say(sql.includes('$1') ? message('t', int(1, 2), int(25)) : message('t', int(0, 2)));
      return say(sql.startsWith('select') ? COLUMNS : message('n'));
    }
    const { portal, name, values } = readBind(body);
    const sql = this.#statements.get(name);
    if (sql === undefined) return this.#fail('26000');
    const id = idIn(sql, values);
    if (id && this.#takes('bind')) return this.#fail('0A000', 'ERROR', id);
    this.#portals.set(portal, { sql, values, id });
    say(message('2'));
  }

  #start(statement) {
    const { sql, id } = statement;
    this.running = statement;
    if (this.status === 'E' && !/^(ROLLBACK|COMMIT|--)/i.test(sql)) return this.#finish('25P02');
    if (id) this.ran.push({ id, status: this.status, setting: this.#setting });
    if (sql.startsWith('BEGIN') && this.#takes('begin')) this.#finish('0A000');
    else if (sql.includes('set_config') && this.#takes('setting')) this.#finish('22023');
  }

  #finish(code) {
    const { sql, id, values, isSimple } = this.running;
    this.running = undefined;
    const verb = /^\w*/.exec(sql)[0].toUpperCase();
    if (code) this.#fail(code, 'ERROR', id);
    else if (verb === '') this.outbox.push(message('I'));
    else {
      if (id) this.outbox.push(...(isSimple ? [COLUMNS] : []), rowOf(id));
      const tag =
        verb === 'SELECT' ? 'SELECT 1' : verb === 'COMMIT' && this.status === 'E' ? 'ROLLBACK' : verb;
      this.outbox.push(message('C', text(tag)));
      if (sql.includes('set_config')) this.#setting = values.find((value) => /^t\d/.test(value));
      if (verb === 'BEGIN') this.status = 'T';
      if (verb === 'COMMIT' || verb === 'ROLLBACK') [this.status, this.#setting] = ['I', undefined];
    }
    if (code && verb === 'COMMIT') this.status = 'I';
    if (isSimple) this.#ready();
  }
}
