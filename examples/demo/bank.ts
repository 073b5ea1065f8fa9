import { randomBytes } from 'node:crypto';
import { SERIAL_KEY, type Db, type Dialect } from '../sql.js';

export const ACCOUNTS = 20;
export const OPENING_BALANCE = 1000;

/** How the database itself names an entry's backend and transaction, and how a connection is marked for that. */
const STAMPS: Record<Dialect, { stamp: string; mark: string }> = {
  postgres: {
    stamp: 'pg_backend_pid(), txid_current()',
    mark: "select set_config('application_name', $1, false)",
  },
  // SQLite numbers neither. A connection draws a number, and each entry counts as a transaction.
  sqlite: {
    stamp: '(select number from backend), total_changes()',
    mark: 'create temp table backend as select $1 as bank, random() % 1000000000 as number',
  },
};

export interface Transfer {
  readonly id: number;
  readonly worker: string;
  readonly from: number;
  readonly to: number;
  readonly amount: number;
}

/**
 * One ledger table. A transfer is a debit and, a moment later, a credit. The server stamps each entry with its
 * place in line, its backend and its transaction, so the audit need not take the pool's word for anything.
 */
export class Bank {
  /** Names the table, and marks the pool's connections, so that the demo touches nothing else. */
  readonly name = `leasehold_demo_${randomBytes(6).toString('hex')}`;
  readonly dialect: Dialect;

  constructor(dialect: Dialect = 'postgres') {
    this.dialect = dialect;
  }

  async open(db: Db): Promise<void> {
    await db.query(`
      create table ${this.name} (
        place ${SERIAL_KEY[this.dialect]},
        account int not null,
        amount int not null,
        transfer int,
        worker text,
        backend int,
        transaction_id bigint
      )`);
    const balances = Array.from({ length: ACCOUNTS }, (_, index) => `(${index + 1}, ${OPENING_BALANCE})`);
    await db.query(`insert into ${this.name} (account, amount) values ${balances.join(', ')}`);
  }

  async drop(db: Db): Promise<void> {
    await db.query(`drop table if exists ${this.name}`).catch((error: Error) => {
      throw new Error(`The table ${this.name} could not be dropped: ${error.message}`);
    });
  }

  async markConnection(db: Db): Promise<void> {
    await db.query(STAMPS[this.dialect].mark, [this.name]);
  }

  debit(db: Db, transfer: Transfer): Promise<void> {
    return this.#enter(db, transfer, transfer.from, -transfer.amount);
  }

  credit(db: Db, transfer: Transfer): Promise<void> {
    return this.#enter(db, transfer, transfer.to, transfer.amount);
  }

  /** Has the server kill one of the marked backends in the middle of its work. Gives how many it killed. */
  async terminateBackend(db: Db): Promise<number> {
    if (this.dialect === 'sqlite') return 0;
    const { rows } = await db.query<{ killed: boolean }>(
      `select pg_terminate_backend(pid) as killed from (
         select pid from pg_stat_activity where application_name = $1 and state <> 'idle' order by random() limit 1
       ) as victim`,
      [this.name],
    );
    return rows.filter((row) => row.killed).length;
  }

  async #enter(db: Db, { id, worker }: Transfer, account: number, amount: number): Promise<void> {
    const insert = `insert into ${this.name} (account, amount, transfer, worker, backend, transaction_id)
      values ($1, $2, $3, $4, ${STAMPS[this.dialect].stamp})`;
    await db.query(insert, [account, amount, id, worker]);
  }
}
