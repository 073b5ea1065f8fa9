// Compiled by types.test.ts, and never run.
import { PrismaPg } from '@prisma/adapter-pg';
import { drizzle } from 'drizzle-orm/node-postgres';
import { PostgresDialect } from 'kysely';
import type pg from 'pg';
import standInModule, { Pool, type QueryConfig } from '../../../src/integrations/pg-pool/index.js';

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

// @ts-expect-error A row is typed, not `any`.
export const names: string[] = (await pool.query<{ id: number }>('select 1 as id')).rows;
// @ts-expect-error `max` says this.
new Pool({ leasehold: { size: 3 } });
