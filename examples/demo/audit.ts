import { ACCOUNTS, OPENING_BALANCE, type Bank, type Db } from './bank.js';

export interface Check {
  readonly passed: boolean;
  readonly claim: string;
  readonly evidence: string;
}

async function moneyAddsUp(db: Db, table: string): Promise<Check> {
  const { rows } = await db.query<{ total: number; halves: number }>(`
    select sum(net)::int as total, count(*) filter (where transfer is not null and net <> 0)::int as halves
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
        min(transaction) as first_transaction, max(transaction) as last_transaction
      from ${table} where transfer is not null group by backend, transfer
    ), judged as (
      select backend, began < max(ended) over earlier or first_transaction <= max(last_transaction) over earlier as shared
      from visits
      window earlier as (partition by backend order by began rows between unbounded preceding and 1 preceding)
    )
    select count(*)::int as visits, count(distinct backend)::int as backends, count(*) filter (where shared)::int as shared
    from judged`);
  const { visits, backends, shared } = rows[0]!;
  return {
    passed: shared === 0,
    claim: 'No backend served two workers at once',
    evidence: `${visits} transfers on ${backends} backends, ${shared} overlaps`,
  };
}

async function noneLost(db: Db, table: string, confirmed: number[]): Promise<Check> {
  const missing = `select unnest($1::int[]) except select transfer from ${table}`;
  const lost = (await db.query(missing, [confirmed])).rows.length;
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
