import { randomBytes } from 'node:crypto';
import { Kysely, PostgresDialect, sql } from 'kysely';
import { createRegistry, type Registry } from 'leasehold';
import { Pool, routingPool } from 'leasehold/pg';
import { createTables, stockUp, TENANTS, type Tables } from './schema.js';

/** The shop's database. */
export interface Store {
  readonly registry: Registry<unknown>;
  readonly db: Kysely<Tables>;
  readonly tenants: readonly string[];
  asTenant<T>(tenant: string, work: () => T | Promise<T>): Promise<T>;
  transaction<T>(work: () => Promise<T>): Promise<T>;
  afterCommit(job: () => unknown): void;
  /** Deletes the shop's data. */
  drop(): Promise<void>;
}

/** Sets the shop up in a new schema. With no replica, a second pool on the same database stands in for one. */
export async function openStore(url: string, replicaUrl = url): Promise<Store> {
  const limits = { max: 5, connectionTimeoutMillis: 5000 };
  const leasehold = { queueTargetMs: 200, queryTimeoutMs: 10_000 };
  const registry = createRegistry();
  registry.establish(new Pool({ connectionString: url, ...limits, leasehold }));
  registry.establish(
    new Pool({
      connectionString: replicaUrl,
      ...limits,
      leasehold: { ...leasehold, role: 'reading', replica: true },
    }),
  );

  // Kysely is built once. Each of its queries goes to the pool of the request's role, with the request's tenant.
  const pool = routingPool(registry);
  const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });

  // The schema and its role have the same name.
  const name = `leasehold_example_${randomBytes(6).toString('hex')}`;
  const id = sql.id(name);
  // Policies do not hold for a superuser, so one works under a role of the shop's own.
  const { rows } =
    await sql`select from pg_roles where rolname = current_user and (rolsuper or rolbypassrls)`.execute(db);
  const needsRole = rows.length > 0;
  const settings = { search_path: name, ...(needsRole && { role: name }) };
  const asTenant: Store['asTenant'] = (tenant, work) =>
    pool.withSettings({ ...settings, 'app.tenant': tenant }, work);

  await pool.transaction(async () => {
    if (needsRole) await sql`create role ${id} role current_user`.execute(db);
    await sql`create schema ${id} authorization ${needsRole ? id : sql`current_user`}`.execute(db);
    await pool.withSettings(settings, () => createTables(db));
    for (const tenant of TENANTS) await asTenant(tenant, () => stockUp(db));
  });

  return {
    registry,
    db,
    tenants: TENANTS,
    asTenant,
    transaction: (work) => pool.transaction(work),
    afterCommit: (job) => pool.leasehold.afterCommit(job),
    async drop() {
      await sql`drop schema ${id} cascade`.execute(db);
      if (needsRole) await sql`drop role ${id}`.execute(db);
    },
  };
}
