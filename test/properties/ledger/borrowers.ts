import fc from 'fast-check';
import { expect } from 'vitest';
import { createPool, createRegistry, ReadOnlyError } from '../../../src/index.js';
import { MISHAPS } from './mishaps.js';

/**
 * Programs of what borrowers send for themselves. The simulated database speaks no real SQL, so these run on real
 * ones, through the real adapters.
 */
type Step =
  | { do: 'write' | 'stray commit' | 'establish again' }
  | { do: 'mishap'; kind: string; choice: number }
  | { do: 'prevent' | 'allow' | 'pin'; body: Step[] }
  | { do: 'together'; body: Transaction[] }
  | Transaction;

interface Transaction {
  do: 'transaction' | 'by hand';
  /** A borrower that `leaves` gives its lease back with the transaction open. */
  end: 'commits' | 'rolls back' | 'leaves';
  spelling: number;
  body: Step[];
}

const SPELLINGS = [
  ['BEGIN', 'COMMIT', 'ROLLBACK'],
  ['begin transaction;', '/* rollback */ end', '-- commit\nrollback transaction;'],
];

function transactionsOf(body: fc.Arbitrary<Step[]>): fc.Arbitrary<Transaction> {
  return fc.record({
    do: fc.constantFrom('by hand', 'transaction'),
    end: fc.constantFrom('commits', 'commits', 'rolls back', 'leaves'),
    spelling: fc.nat(SPELLINGS.length - 1),
    body,
  });
}

const stepsOf = fc.memo<Step[]>((depth) => {
  const plain = fc.record({
    do: fc.constantFrom('write', 'write', 'write', 'stray commit', 'establish again'),
  });
  if (depth <= 1) return fc.array(plain, { minLength: 1, maxLength: 2 });
  const body = stepsOf(depth - 1);
  const step = fc.oneof(
    plain,
    fc.record({
      do: fc.constant('mishap'),
      kind: fc.constantFrom(...Object.keys(MISHAPS)),
      choice: fc.nat(29),
    }),
    transactionsOf(body),
    fc.record({ do: fc.constantFrom('pin', 'pin', 'prevent', 'allow'), body }),
    fc.record({
      do: fc.constant('together'),
      body: fc.array(transactionsOf(body), { minLength: 2, maxLength: 2 }),
    }),
  );
  return fc.array(step, { minLength: 1, maxLength: 3 });
});

export const scripts = fc.record({ within: fc.constantFrom('pin', 'pin', 'transaction'), steps: stepsOf(4) });

/** Where a step runs. */
interface Place {
  /** The connection of the innermost transaction. Without one, a step checks out. */
  readonly db?: unknown;
  readonly innermost?: Transaction['do'];
  readonly isPrevented?: boolean;
  /** The rows that stand or fall with what encloses the step. */
  readonly rows: string[];
}

const GIVES_UP = new Error('The borrower gives up.');

/** `seen` collects the fates that rows have met, to show that the scripts reach them all. */
export async function playScript({ within, steps }, { server, add, read, run, canWait }, seen: Set<string>) {
  await server.clear();
  const registry = createRegistry();
  const pool = registry.establish(
    createPool({ adapter: server.adapter(), size: 1, checkoutTimeoutMs: 20_000 }),
  );
  registry.establish(pool, { role: 'reading' });
  let count = 0;

  async function onConnection<T>({ db }: Partial<Place>, use: (db: unknown) => Promise<T>) {
    if (db) return use(db);
    await using lease = await registry.get().checkout();
    return await use(lease.connection);
  }
  const expectRows = (actual: string[], expected: string[]) =>
    expect(actual.toSorted()).toEqual(expected.toSorted());

  async function write(place: Place) {
    const row = `row ${++count}`;
    const written = onConnection(place, (db) => add(db, row));
    if (!place.isPrevented) return void (await written, place.rows.push(row));
    await expect(written).rejects.toBeInstanceOf(ReadOnlyError);
    seen.add('prevented');
  }

  async function transact(step: Transaction, place: Place) {
    // A second BEGIN on one connection is no transaction of its own.
    const kind = place.innermost === 'by hand' ? 'transaction' : step.do;
    const rows: string[] = [];
    const body = (db: unknown) => runAll(step.body, { ...place, db, rows, innermost: kind });
    const commits = step.end === 'commits';
    if (kind === 'transaction') {
      const outcome = pool.transaction(async (db) => (await body(db), commits || Promise.reject(GIVES_UP)));
      await outcome.catch((error) => expect(commits || error).toBe(GIVES_UP));
    } else {
      const [begin, commit, rollback] = SPELLINGS[step.spelling];
      const work = async (db: unknown) => {
        await run(db, begin);
        await body(db);
        if (step.end !== 'leaves' || place.db) await run(db, commits ? commit : rollback);
      };
      // The pool's transactions nest in a borrower's only if they share its lease.
      const nests = JSON.stringify(step.body).includes('"end"');
      await (nests && !place.db ? pool.withConnection(work) : onConnection(place, work));
    }
    if (commits) place.rows.push(...rows);
    else if (rows.length > 0) seen.add(kind === 'by hand' ? 'undone by hand' : 'undone by the pool');
  }

  async function pinAgain(body: Step[], place: Place) {
    const before = await onConnection({}, read);
    const rows: string[] = [];
    const pin = await pool.pin();
    await runAll(body, { ...place, rows });
    expectRows(await onConnection({}, read), [...before, ...rows]);
    await pin.release();
    expectRows(await onConnection({}, read), before);
    if (rows.length > 0) seen.add('undone by a pin');
  }

  /** The transaction goes on with the pool that it began on. */
  async function establishAgain(place: Place) {
    const key = { role: 'writing' };
    registry.establish({ adapter: server.adapter() }, key);
    const found = registry.get(key);
    registry.establish(pool, key);
    expect(found).toBe(pool);
    await found.withConnection((db) => write({ ...place, db }));
  }

  async function suffer({ kind, choice }: Extract<Step, { do: 'mishap' }>, { rows }: Place) {
    const insert = (stays: boolean) => {
      const row = `row ${++count}`;
      if (stays) rows.push(row);
      return `insert into items values ('${row}')`;
    };
    const scene = { pool, canWait, run, insert };
    await registry.connectedTo({ preventWrites: false }, () => MISHAPS[kind](scene, choice));
    seen.add(kind);
  }

  function perform(step: Step, place: Place): unknown {
    switch (step.do) {
      case 'write':
        return write(place);
      case 'stray commit':
        return place.innermost === 'by hand' || onConnection(place, async (db) => run(db, 'COMMIT'));
      case 'establish again':
        return place.innermost === 'transaction' ? establishAgain(place) : write(place);
      case 'mishap':
        return place.db ? write(place) : suffer(step, place);
      case 'prevent':
      case 'allow': {
        const isPrevented = step.do === 'prevent';
        const role = isPrevented ? 'reading' : 'writing';
        return registry.connectedTo({ role, preventWrites: isPrevented }, () =>
          runAll(step.body, { ...place, isPrevented }),
        );
      }
      case 'pin':
        return place.db ? runAll(step.body, place) : pinAgain(step.body, place);
      case 'together': {
        // On one shared lease, the pool cannot tell a transaction beside a borrower's from one within it.
        const isMixed = place.db && step.body[0].do !== step.body[1].do;
        if (!canWait || isMixed) return runAll(step.body, place);
        return Promise.all(step.body.map((each) => transact(each, place)));
      }
      default:
        return transact(step, place);
    }
  }

  async function runAll(body: Step[], place: Place) {
    for (const step of body) await perform(step, place);
  }

  try {
    const rows: string[] = [];
    if (within === 'pin') {
      const pin = await pool.pin();
      await runAll(steps, { rows });
      expectRows(await onConnection({}, read), rows);
      await pin.release();
      expectRows(await server.stored(), []);
    } else {
      await pool.transaction(async (db) => {
        await runAll(steps, { db, rows, innermost: 'transaction' });
        expectRows(await server.stored(), []);
      });
      expectRows(await server.stored(), rows);
    }
    if (rows.length > 0) seen.add('kept');
  } finally {
    await pool.close({ timeoutMs: 1 });
  }
}
