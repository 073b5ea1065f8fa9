import { constants } from 'node:os';
import { startPostgres } from '../test/support/postgres.js';

export interface Setting {
  readonly url: string;
  /** The server is deleted afterwards, and Ctrl-C stops it at once, so nothing in it needs to be dropped. */
  readonly isThrowaway: boolean;
  /** Ctrl-C aborts this instead of ending the process, so that the example can clean up. */
  readonly interrupted: AbortSignal;
}

function describe(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(describe).join('; ');
  return error instanceof Error ? error.message : String(error);
}

/** Runs an example on `DATABASE_URL`, or else on a throwaway PostgreSQL. */
export async function runOnPostgres(example: (setting: Setting) => Promise<void>): Promise<void> {
  const interruption = new AbortController();
  const interrupt = (signal: NodeJS.Signals): void => {
    process.exitCode = 128 + constants.signals[signal];
    interruption.abort();
  };
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => interrupt(signal));
  process.stdout.on('error', () => interrupt('SIGPIPE'));

  const given = process.env.DATABASE_URL?.trim();
  console.log(given ? 'Using the PostgreSQL at DATABASE_URL.' : 'Starting a throwaway PostgreSQL.');
  let embedded;
  try {
    embedded = given ? undefined : await startPostgres();
    if (interruption.signal.aborted) return;
    await example({ url: given || embedded!.url, isThrowaway: !given, interrupted: interruption.signal });
  } catch (error) {
    // Ctrl-C reaches the embedded server too, so errors are to be expected after it.
    if (interruption.signal.aborted && !given) return;
    console.error(`Stopped: ${describe(error)}`);
    if (given) console.error('Check DATABASE_URL, or unset it to use a throwaway PostgreSQL.');
    process.exitCode = 1;
  } finally {
    await embedded?.stop();
  }
}
