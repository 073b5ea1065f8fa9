import { createOwner } from '../../../../src/index.js';

/** The id of the socket that a use reaches, or undefined if it is refused. */
export function reach(use) {
  try {
    return use().reach();
  } catch (error) {
    if (error.name !== 'LeaseEndedError') throw error;
  }
}

/** One owner with one checkout, in the `style` of a lease, a sticky connection or a block. */
export class Borrower {
  /** `waiting`, then `refused`, or `holding` and then `done` (its own doing) or `robbed` (the pool's). */
  state = 'waiting';
  /** Its `isAlive` says no. */
  isDead = false;
  isAborted = false;
  life = new AbortController();
  patience = new AbortController();
  #pool;
  #endBlock;

  constructor(pool, name, style, since) {
    Object.assign(this, { name, style, since });
    this.#pool = pool;
    this.owner = createOwner({ name, signal: this.life.signal, isAlive: () => !this.isDead });
  }

  start(timeoutMs) {
    this.#borrow({ signal: this.patience.signal, timeoutMs }).catch((error) => {
      this.error = error;
      if (this.state === 'waiting') this.state = 'refused';
    });
  }

  get isActive() {
    return this.state === 'waiting' || this.state === 'holding';
  }

  get reaches() {
    return reach(() => this.lease?.connection ?? this.view);
  }

  release() {
    this.state = 'done';
    if (this.style === 'lease') this.lease.release();
    if (this.style === 'sticky') this.#pool.releaseConnection(this.owner);
    if (this.style === 'block') this.#endBlock();
  }

  discard() {
    this.state = 'done';
    void this.lease.discard();
  }

  remove() {
    this.state = 'done';
    this.hasRemoved = true;
    this.#pool.remove(this.lease);
  }

  /** What the code of a borrower whose lease is over may still try. */
  releaseAgain() {
    if (this.style === 'sticky') return this.#pool.releaseConnection(this.owner);
    if (this.style === 'block') return this.#endBlock();
    this.lease.release();
  }

  abort() {
    this.isAborted = true;
    this.life.abort('aborted');
  }

  end() {
    if (this.style === 'sticky' && this.state === 'holding') this.state = 'done';
    this.hasEnded = true;
    this.owner.end();
  }

  async #borrow(bounds) {
    const pool = this.#pool;
    if (this.style === 'sticky') return this.#receive(await this.owner.run(() => pool.connection()));
    if (this.style === 'block') {
      const work = (view) => new Promise((end) => ((this.#endBlock = end), this.#receive(view)));
      return this.owner.run(() => pool.withConnection(work, bounds));
    }
    this.lease = await pool.checkout({ ...bounds, owner: this.owner });
    this.#receive(this.lease.connection);
  }

  #receive(view) {
    this.view = view;
    this.socketId = view.reach();
    this.state = 'holding';
  }
}
