import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { hasServer } from '../support/programs.js';
import { ONCE_BROKEN } from './ledger/once-broken.js';
import { mariadb, postgres, sqlite, type Server } from './ledger/real.js';
import type { Check } from './ledger/record.js';
import { reportOf, search } from './ledger/search.js';
import { SHRINKS } from './shared/effort.js';

const RUNS = Number(process.env.LEASEHOLD_REAL_RUNS ?? 60);

function suite(start: () => Promise<Server>, seed: number) {
  let server: Server;
  beforeAll(async () => void (server = await start()));
  afterAll(() => server?.stop());

  it('random programs keep every promise, by the table as another connection reads it', async () => {
    const tally = new Map<Check, number>();
    const failure = await search({
      seed,
      runs: RUNS,
      mostSteps: 18,
      shrink: SHRINKS,
      run: server.run,
      tally,
    });
    if (failure) expect.fail(failure.report);
    expect(tally.get('keepsWrites')).toBeGreaterThan(10);
    expect(tally.get('leavesNothing')).toBeGreaterThan(10);
  }, 900_000);

  it.each(Object.entries(ONCE_BROKEN))('%s', async (_, program) => {
    const record = await server.run(program);
    if (record.violation) expect.fail(reportOf(program, record));
  });
}

describe('on PostgreSQL, with the drop-in', () => suite(postgres, 1));
describe.runIf(hasServer('mariadbd'))('on MariaDB', () => suite(mariadb, 2));
describe('on SQLite', () => suite(sqlite, 3));
