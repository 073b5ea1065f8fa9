import {
  borrowedChart,
  type BorrowedEventType,
  type BorrowedFacts,
} from '../machines/borrowed-transaction.js';
import {
  Actor,
  compile,
  once,
  type Action,
  type ActionName,
  type LeaseRecord,
  type Lender,
} from '../runtime/lender.js';
import type { Party, StandIn } from '../views/index.js';
import type { Line } from './line.js';
import { LOST_WRITE, Silence } from './silence.js';
import type { Transaction } from './transaction.js';
import { Patience } from './wait.js';

/** The gate of the connection. */
export interface SharedConnection {
  readonly lease: LeaseRecord;
  readonly open: readonly Transaction[];
  readonly depth: number;
  readonly line: Line;
  control(): unknown;
  hold(work: () => unknown): Promise<void>;
}

/** What the borrowers' transactions on one connection have in common. */
export interface Siblings {
  readonly lender: Lender;
  readonly gate: SharedConnection;
  /** Outermost first. One stays until its last call has been answered, since a COMMIT that fails leaves it open. */
  readonly stack: BorrowedTransaction[];
  /** The borrowers whose transactions were rolled back when they left. */
  abandoning: WeakSet<object> | undefined;
  /** The latest of those rollbacks. A transaction around it must not end before it does. */
  cleaning: Promise<void> | undefined;
  prune(): void;
}

/** Under a pin, a transaction that has held up a write for this long is taken to be awaiting it. */
const LONGEST_HOLD_UP_MS = 1000;

/** Where an action leaves what is to be sent. */
interface Reply {
  action: StandIn['action'];
}

const actions: Record<ActionName<typeof borrowedChart>, Action<BorrowedTransaction>> = {
  sendSavepoint: (_, reply: Reply) => (reply.action = 'savepoint'),
  sendRelease: (_, reply: Reply) => (reply.action = 'release'),
  sendRollback: (_, reply: Reply) => (reply.action = 'rollback'),

  limitHoldUp(borrowed) {
    const { lender } = borrowed.siblings;
    const { environment } = lender.steps;
    const delayMs = Math.min(LONGEST_HOLD_UP_MS, new Patience(lender).timeoutMs / 2);
    (environment.real ?? environment).setTimer(() => borrowed.send('LET_IN'), delayMs).unref();
  },
  wakeOthers: ({ siblings }) => siblings.gate.line.review(),
  loseWrites({ joined, host, siblings }) {
    if (joined) return void (host!.doom ??= LOST_WRITE);
    siblings.lender.events.warn(
      'LEASEHOLD_WRITE_LOST',
      "a write was rolled back with another borrower's transaction, since under a pin they share one connection.",
      'Make that write before or after the transaction, or test it without a pin.',
    );
  },
  passTurn(borrowed) {
    const { stack, gate } = borrowed.siblings;
    stack.splice(stack.indexOf(borrowed), 1);
    stack.at(-1)?.send('REVIEW');
    gate.line.review();
  },

  cleanUp({ siblings, party, name }) {
    const { gate, lender } = siblings;
    (siblings.abandoning ??= new WeakSet()).add(party.borrower);
    siblings.cleaning = gate
      .hold(() => lender.config.adapter.transactions?.rollbackToSavepoint(gate.control(), name))
      .catch((error: unknown) => void (gate.lease.is('held') && lender.events.emit('error', error)));
  },
};

const initialState = once(() => compile(borrowedChart, actions));

/** The savepoint that stands for a borrower's BEGIN, and its machine's facts. */
export class BorrowedTransaction implements BorrowedFacts {
  readonly siblings: Siblings;
  readonly name: string;
  readonly party: Party;
  /** The pool's transaction that it is in, or none if it is right in a pin. */
  readonly host: Transaction | undefined;
  /** That of its borrower. */
  readonly silence: Silence;
  unanswered = 0;
  readOnly = false;
  readonly actor: Actor<BorrowedTransaction, BorrowedEventType>;

  constructor(siblings: Siblings, name: string, party: Party) {
    const { gate } = siblings;
    this.siblings = siblings;
    this.name = name;
    this.party = party;
    this.host = gate.open.at(-1);
    this.silence = new Silence(gate.lease, () => gate.line.review());
    this.actor = new Actor<BorrowedTransaction, BorrowedEventType>(initialState(), this, this);
  }

  get left(): boolean {
    return this.party.makeError !== undefined;
  }
  get reachable(): boolean {
    const { host, siblings } = this;
    const { gate, stack } = siblings;
    if (stack.at(-1) !== this || host !== gate.open.at(-1) || !gate.lease.is('held')) return false;
    // A host that is ending, or has lost its lease, takes the savepoint with it.
    return host === undefined || (host.rules.call === 'run' && host.leased);
  }
  get joined(): boolean {
    return this.host?.hasGuests === true;
  }

  is(state: 'open' | 'shared'): boolean {
    return this.actor.state.keys.has(state);
  }

  /** Gives what is to be sent in place of the statement that the event stands for. */
  send(event: BorrowedEventType): StandIn['action'] {
    const reply: Reply = { action: 'nothing' };
    this.actor.send(event, reply);
    return reply.action;
  }
}
