import { parseArgs } from 'node:util';

export interface Options {
  readonly seconds: number;
  readonly dashboard: boolean;
}

const USAGE = `Usage: npm run demo -- [--dashboard] [--seconds N]

  --dashboard  watch the pool in a browser
  --seconds N  how long the workers work: 12, or 60 with the dashboard

It uses DATABASE_URL if that is set, else starts a throwaway PostgreSQL if one is installed, and else
uses an embedded SQLite.`;

/** Reads the command line, or prints the usage and exits. */
export function readOptions(): Options {
  try {
    const { values } = parseArgs({
      options: { dashboard: { type: 'boolean' }, seconds: { type: 'string' }, help: { type: 'boolean' } },
    });
    if (values.help) {
      console.log(USAGE);
      process.exit(0);
    }
    const { dashboard = false } = values;
    const seconds = Number(values.seconds ?? (dashboard ? 60 : 12));
    if (!(seconds > 0)) throw new Error('--seconds must be a number above 0.');
    return { seconds, dashboard };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}
