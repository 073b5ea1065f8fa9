/** All that the examples need of a connection. */
export interface Db {
  query<Row extends object>(sql: string, values?: unknown[]): Promise<{ rows: Row[] }>;
}

export type Dialect = 'postgres' | 'sqlite';

/** The type of a key that numbers the rows as they come. */
export const SERIAL_KEY: Record<Dialect, string> = {
  postgres: 'int generated always as identity primary key',
  sqlite: 'integer primary key',
};
