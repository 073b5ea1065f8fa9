// Compiled by types.test.ts, and never run.
import { PrismaPg } from '@prisma/adapter-pg';
import { drizzle } from 'drizzle-orm/node-postgres';
import { PostgresDialect } from 'kysely';
import type pg from 'pg';
import { createRegistry } from '../../../src/index.js';
import standInModule, {
  Pool,
  routingPool,
  type QueryConfig,
} from '../../../src/integrations/pg-pool/index.js';

declare const config: pg.PoolConfig;
const pool = new Pool(config);

export const standIn: pg.Pool = pool;
export const standInClass: typeof pg.Pool = Pool;
export const fromDefault: standInModule.Pool = new standInModule.Pool(config);
export const asModule: Pick<typeof pg, 'Pool' | 'Client' | 'types' | 'defaults'> = standInModule;
export const queryConfig: QueryConfig = { text: 'select 1' };
export const client: pg.PoolClient = await pool.connect();
export const ids: { id: number }[] = (await pool.query<{ id: number }>('select 1 as id')).rows;
export const busy: number = pool.leasehold.stat().busy;
export const users = [new PostgresDialect({ pool }), drizzle(pool), new PrismaPg(pool)];
export const inTransaction: number = await pool.transaction(() => Promise.resolve(1), { retries: 2 });
export const withSettings: string = await pool.withSettings(
  { 'app.tenant': 'a', statement_timeout: 5 },
  () => 'a',
);
pool.on('error', (error, idle) => [error.message, idle.release]).on('stall', ({ message }) => message);

const [typed, untyped] = [createRegistry<pg.Client>(), createRegistry()];
export const established: Pool[] = [typed.establish(pool), untyped.establish(pool, { role: 'reading' })];
export const routing: Pool[] = [routingPool(typed), routingPool(untyped, { name: 'events' })];
export const removed: boolean[] = [await typed.remove(pool), await untyped.remove(pool)];

// @ts-expect-error Its connections are not strings.
createRegistry<string>().establish(pool);
// @ts-expect-error A row is typed, not `any`.
export const names: string[] = (await pool.query<{ id: number }>('select 1 as id')).rows;
// @ts-expect-error `max` says this.
new Pool({ leasehold: { size: 3 } });
