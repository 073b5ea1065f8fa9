import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { audit } from '../../examples/demo/audit.js';
import { Bank } from '../../examples/demo/bank.js';
import { startPostgres } from '../support/postgres.js';
import { runScript } from './command.js';

let postgres;
beforeAll(async () => void (postgres = await startPostgres()));
afterAll(() => postgres?.stop());

async function connect() {
  const client = new pg.Client(postgres.url);
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

const tables = async () =>
  (await postgres.query("select tablename from pg_tables where schemaname = 'public'")).map(
    (row) => row.tablename,
  );
/** A row of the live table, once some worker has died and some backend has been killed. */
const AFTER_TROUBLE = / +[1-9]\d* +[1-9]\d*\n/;

describe('the command', () => {
  test('it runs on a PostgreSQL of its own, passes its checks and leaves nothing behind', async () => {
    const demo = runScript('demo', { args: ['--seconds', '1.5'] });
    expect(await demo.exitCode, demo.output).toBe(0);
    expect(demo.output).toMatch(/busy +idle +waiting/);
    expect(demo.output).toMatch(/took back [1-9]\d* connections.*refused [1-9]\d* writes/);
    expect(demo.output.match(/^ok /gm)).toHaveLength(3);
    expect(demo.serverFolders()).toEqual([]);
  });

  test('on DATABASE_URL it serves the dashboard, kills only its own, and drops its table at Ctrl-C', async () => {
    const bystander = await connect();
    await bystander.query('begin');
    const demo = runScript('demo', { args: ['--dashboard'], url: postgres.url });
    expect(await (await fetch(await demo.printed(/http:\S+/))).text()).toMatch(/<title>.*Leasehold/is);
    await demo.printed(AFTER_TROUBLE);
    expect(await tables()).toHaveLength(1);
    demo.pressCtrlC();
    expect(await demo.exitCode, demo.output).toBe(130);
    expect(await tables()).toEqual([]);
    await expect(bystander.query('commit')).resolves.toMatchObject({ command: 'COMMIT' });
  });

  test('it exits with 1 when money goes missing', async () => {
    const thief = await connect();
    // A trigger, so that the theft cannot come too late.
    await thief.query(`
      create function steal() returns event_trigger language plpgsql as $$ begin
        execute format('insert into %s (account, amount) values (1, -7)',
          (select object_identity from pg_event_trigger_ddl_commands() where object_type = 'table'));
      end $$;
      create event trigger theft on ddl_command_end when tag in ('CREATE TABLE') execute function steal()`);
    onTestFinished(() => postgres.query('drop function steal cascade').then(() => {}));
    const demo = runScript('demo', { args: ['--seconds', '0.1'], url: postgres.url });
    expect(await demo.exitCode, demo.output).toBe(1);
    expect(demo.output).toContain('FAILED  The money adds up: 20000 before, 19993 after');
    expect(await tables()).toEqual([]);
  });

  test('a DATABASE_URL that does not work is one plain message, with no password', async () => {
    const demo = runScript('demo', { url: postgres.url.replace(postgres.options.password, 'hunter2') });
    expect(await demo.exitCode).toBe(1);
    expect(demo.output).toMatch(/password authentication failed.*\nCheck DATABASE_URL/);
    expect(demo.output).not.toMatch(/hunter2|\n +at /);
  });
});

describe('the audit', () => {
  const [one, two] = [1, 2].map((id) => ({ id, worker: `worker-${id}`, from: 1, to: 2, amount: 10 }));

  /** Makes the entries in this order, all on one backend, and gives the claims that then fail. */
  async function failuresAfter(script, confirmed = [1, 2]) {
    const [db, bank] = [await connect(), new Bank()];
    await bank.open(db);
    for (const step of script) await (typeof step === 'string' ? db.query(step) : bank[step[0]](db, step[1]));
    const checks = await audit(db, bank, confirmed);
    await bank.drop(db);
    return checks.filter((check) => !check.passed).map((check) => check.claim);
  }
  const [debit, credit] = ['debit', 'credit'].map((entry) => (transfer) => [entry, transfer]);
  const whole = (transfer) => ['begin', debit(transfer), credit(transfer), 'commit'];
  const SHARED = 'No backend served two workers at once';

  test('passes workers who take turns', async () => {
    expect(await failuresAfter([...whole(one), ...whole(two)])).toEqual([]);
  });

  test('catches two workers on one backend at once', async () => {
    expect(await failuresAfter([debit(one), debit(two), credit(one), credit(two)])).toEqual([SHARED]);
  });

  test("catches a worker who inherits a dead one's transaction", async () => {
    expect(await failuresAfter(['begin', debit(one), ...whole(two)], [2])).toEqual([
      'The money adds up',
      SHARED,
    ]);
  });

  test('catches halves that happen to cancel out', async () => {
    expect(await failuresAfter([debit(one), credit(two)])).toEqual(['The money adds up']);
  });

  test.each([[[1, 2]], [[]]])('catches a lost transfer, and a run that made none: %j', async (confirmed) => {
    expect(await failuresAfter(whole(one), confirmed)).toEqual(['Every confirmed transfer is there']);
  });
});
