import { constants } from 'node:os';
import { openDatabase, type Database } from './database.js';

export interface Setting extends Pick<Database, 'dialect' | 'adapter' | 'url'> {
  /** The database is deleted afterwards, and Ctrl-C stops a server at once, so nothing needs to be dropped. */
  readonly isThrowaway: boolean;
  /** Ctrl-C aborts this instead of ending the process, so that the example can clean up. */
  readonly interrupted: AbortSignal;
}

function describe(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(describe).join('; ');
  return error instanceof Error ? error.message : String(error);
}

/** Runs an example on `DATABASE_URL`, or else on a throwaway database. */
export async function runExample(example: (setting: Setting) => Promise<void>): Promise<void> {
  const interruption = new AbortController();
  const interrupt = (signal: NodeJS.Signals): void => {
    process.exitCode = 128 + constants.signals[signal];
    interruption.abort();
  };
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => interrupt(signal));
  process.stdout.on('error', () => interrupt('SIGPIPE'));

  const given = process.env.DATABASE_URL?.trim();
  let database: Database | undefined;
  try {
    database = await openDatabase(given);
    if (interruption.signal.aborted) return;
    await example({ ...database, isThrowaway: !given, interrupted: interruption.signal });
  } catch (error) {
    // Ctrl-C reaches a throwaway server too, so errors are to be expected after it.
    if (interruption.signal.aborted && !given) return;
    console.error(`Stopped: ${describe(error)}`);
    if (given) console.error('Check DATABASE_URL, or unset it to use a throwaway database.');
    process.exitCode = 1;
  } finally {
    await database?.remove?.();
  }
}
