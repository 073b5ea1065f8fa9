import type { Db } from '../sql.js';
import { ACCOUNTS, OPENING_BALANCE, type Bank } from './bank.js';

export interface Check {
  readonly passed: boolean;
  readonly claim: string;
  readonly evidence: string;
}

async function moneyAddsUp(db: Db, table: string): Promise<Check> {
  const { rows } = await db.query<{ total: number; halves: number }>(`
    select cast(sum(net) as int) as total,
      cast(count(*) filter (where transfer is not null and net <> 0) as int) as halves
    from (select transfer, sum(amount) as net from ${table} group by transfer) as transfers`);
  const { total, halves } = rows[0]!;
  const opening = ACCOUNTS * OPENING_BALANCE;
  return {
    passed: total === opening && halves === 0,
    claim: 'The money adds up',
    evidence: `${opening} before, ${total} after, ${halves} half-made transfers`,
  };
}

/** A visit is one transfer's entries on one backend. It must not begin inside another, or in its transaction. */
async function noBackendShared(db: Db, table: string): Promise<Check> {
  const { rows } = await db.query<{ visits: number; backends: number; shared: number }>(`
    with visits as (
      select backend, min(place) as began, max(place) as ended,
        min(transaction_id) as first_transaction, max(transaction_id) as last_transaction
      from ${table} where transfer is not null group by backend, transfer
    ), judged as (
      select backend, began < max(ended) over earlier or first_transaction <= max(last_transaction) over earlier as shared
      from visits
      window earlier as (partition by backend order by began rows between unbounded preceding and 1 preceding)
    )
    select cast(count(*) as int) as visits, cast(count(distinct backend) as int) as backends,
      cast(count(*) filter (where shared) as int) as shared
    from judged`);
  const { visits, backends, shared } = rows[0]!;
  return {
    passed: shared === 0,
    claim: 'No backend served two workers at once',
    evidence: `${visits} transfers on ${backends} backends, ${shared} overlaps`,
  };
}

async function noneLost(db: Db, table: string, confirmed: number[]): Promise<Check> {
  const { rows } = await db.query<{ transfer: number }>(`select distinct transfer from ${table}`);
  const stored = new Set(rows.map((row) => row.transfer));
  const lost = confirmed.filter((id) => !stored.has(id)).length;
  return {
    passed: lost === 0 && confirmed.length > 0,
    claim: 'Every confirmed transfer is there',
    evidence: `${confirmed.length} confirmed, ${lost} missing`,
  };
}

/** Asks the database what happened. */
export async function audit(db: Db, { name }: Bank, confirmed: number[]): Promise<Check[]> {
  return [await moneyAddsUp(db, name), await noBackendShared(db, name), await noneLost(db, name, confirmed)];
}
