export const ACCOUNTS = 1000;
const OPENING = 1000;

export const SCHEMA = `
  create table accounts as select n as id, ${OPENING} as balance from generate_series(1, ${ACCOUNTS}) n;
  alter table accounts add primary key (id);
  create table transfers (id int primary key, payer int, payee int, amount int)`;

const WRONG_BALANCES = `
  select from accounts
    left join (select payer as id, sum(amount) as paid from transfers group by 1) payers using (id)
    left join (select payee as id, sum(amount) as got from transfers group by 1) payees using (id)
  where balance <> ${OPENING} - coalesce(paid, 0) + coalesce(got, 0)`;

/** What the callers were told, held against what the server has, as a connection outside the pool reads it. */
export class Books {
  counts = { committed: 0, rejected: 0, unknown: 0, problems: 0 };
  #server;
  #told = { committed: [], rejected: [], unknown: [] };
  #lastId = 0;

  constructor(server) {
    this.#server = server;
  }

  newTransfer() {
    const account = () => 1 + Math.floor(ACCOUNTS * Math.random());
    return { id: ++this.#lastId, payer: account(), payee: account(), amount: 1 + (this.#lastId % 50) };
  }

  told(outcome, { id }) {
    this.#told[outcome].push(id);
    this.counts[outcome]++;
  }

  problem(text) {
    this.counts.problems++;
    console.error(`PROBLEM: ${text}`);
  }

  async audit() {
    const { committed, rejected } = this.#told;
    this.#told = { committed: [], rejected: [], unknown: [] };
    const stored = (ids) => this.#server.query('select id from transfers where id = any($1)', [ids]);
    const lost = committed.length - (await stored(committed)).length;
    if (lost > 0) this.problem(`${lost} transfers that resolved are missing.`);
    const kept = (await stored(rejected)).length;
    if (kept > 0) this.problem(`${kept} transfers that rejected are there.`);
    const wrong = (await this.#server.query(WRONG_BALANCES)).length;
    if (wrong > 0) this.problem(`${wrong} balances differ from their transfers.`);
  }
}
