import type pg from 'pg';
import type { Transactions } from '../../../runtime/adapter.js';

interface PrismaError {
  readonly meta?: { readonly driverAdapterError?: { readonly cause?: { readonly originalCode?: string } } };
}

/** Prisma's errors keep nothing of pg's but its code, so a transaction would not know to run again. */
export function knowingPrismaErrors(transactions: Transactions<pg.Client>): Transactions<pg.Client> {
  return {
    ...transactions,
    isConflict(error) {
      const code = (error as PrismaError | undefined)?.meta?.driverAdapterError?.cause?.originalCode;
      return transactions.isConflict!(code === undefined ? error : { code });
    },
  };
}
