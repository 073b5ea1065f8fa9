class Connection {
  #socket;
  constructor(socket) {
    this.#socket = socket;
  }
  /** Stands for any use: says which socket the call reached. */
  reach() {
    return this.#socket.id;
  }
}

/** An adapter, and hooks, whose every call stays pending until it is answered by hand. */
export class Server {
  /** One for each connect, in order. `phase` is opening, open, closing, closed or removed. */
  sockets = [];
  calls = [];
  /** The sockets that the pool has said are idle, in the order in which it said so. */
  shelf = [];
  /** How often it has said so. */
  shelved = 0;
  /** The latest connect that the pool was waiting for failed. */
  isDown = false;
  #clock;

  constructor(clock, members) {
    this.#clock = clock;
    this.adapter = {
      fenced: true,
      connect: (link) => this.#connect(link),
      disconnect: (connection) => {
        this.socketOf(connection).phase = 'closing';
        return this.call('close', connection);
      },
      ping: (connection) => this.call('ping', connection),
      reset: (connection) => this.call('reset', connection),
      isDirty: (connection) => this.socketOf(connection).isDirty,
      isPermanent: (error) => error.isPermanent,
      unref: (connection) => (this.shelved++, this.shelf.push(this.socketOf(connection))),
      ref: (connection) => this.shelf.splice(this.shelf.indexOf(this.socketOf(connection)), 1),
      detach: (connection) => (this.socketOf(connection).phase = 'removed'),
      ...members,
    };
  }

  /** Those that are opening, open or closing, unless the pool has given up on them. */
  get counted() {
    return this.sockets.filter((socket) => this.#counts(socket));
  }

  /** The calls whose answer could still matter: those on a socket that the pool has, or may yet get. */
  get liveCalls() {
    return this.calls.filter(({ kind, socket }) => kind === 'connect' || this.#counts(socket));
  }

  socketOf(connection) {
    return this.sockets[connection.reach() - 1];
  }

  isAwaited(call) {
    return this.#clock.timers.has(call.bound);
  }

  /** The call on this socket for which the pool is waiting. */
  awaited(socket) {
    return this.calls.find((call) => call.socket === socket && this.isAwaited(call));
  }

  call(kind, connection) {
    const socket = this.socketOf(connection);
    // onConnect shares the bound of the connect or reset before it.
    const bound = (socket.bound = kind === 'onConnect' ? socket.bound : this.#clock.claimBound());
    return new Promise((resolve, reject) => this.calls.push({ kind, socket, bound, resolve, reject }));
  }

  answer(kind, id) {
    const call = this.#take(kind, id);
    const { socket } = call;
    if (kind === 'connect') {
      socket.phase = 'open';
      socket.isStray = !this.isAwaited(call);
      if (!socket.link.signal.aborted) this.isDown = false;
    }
    if (kind === 'close') socket.phase = 'closed';
    if (kind === 'reset' && this.isAwaited(call)) socket.isDirty = socket.isStolen = false;
    call.resolve(kind === 'connect' ? socket.connection : undefined);
  }

  fail(kind, id, isPermanent = false) {
    const call = this.#take(kind, id);
    this.#noteFailure(call);
    if (kind === 'connect' || kind === 'close') call.socket.phase = 'closed';
    call.reject(Object.assign(new Error(`The ${kind} failed.`), { isPermanent }));
  }

  /** The call stays pending, and may still be answered. */
  timeOut(kind, id) {
    const call = this.#find(kind, id);
    this.#noteFailure(call);
    this.#clock.runOut(call.bound);
  }

  break(id) {
    const socket = this.sockets[id - 1];
    socket.isBroken = true;
    socket.link.broken(new Error('The socket broke.'));
  }

  #counts(socket) {
    return socket.phase === 'open' || (socket.phase !== 'closed' && this.awaited(socket) !== undefined);
  }

  #noteFailure({ kind, socket }) {
    if (kind === 'connect' && !socket.link.signal.aborted) this.isDown = true;
    if (kind === 'ping') socket.isBroken = true;
  }

  #connect(link) {
    const taken = this.counted.map((socket) => socket.place);
    let place = 1;
    while (taken.includes(place)) place++;
    const socket = { id: this.sockets.length + 1, place, phase: 'opening', link };
    Object.assign(socket, { isDirty: false, isStolen: false, isBroken: false, isStray: false });
    socket.connection = new Connection(socket);
    this.sockets.push(socket);
    return this.call('connect', socket.connection);
  }

  /** With no id, the oldest call of that kind. */
  #find(kind, id) {
    const call = this.calls.find((each) => each.kind === kind && (!id || each.socket.id === Number(id)));
    if (!call) throw new Error(`The pool has made no such call: ${kind} ${id ?? ''}`);
    return call;
  }

  #take(kind, id) {
    return this.calls.splice(this.calls.indexOf(this.#find(kind, id)), 1)[0];
  }
}
