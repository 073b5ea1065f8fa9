import { types } from 'node:util';
import {
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
  type Adapter,
  type FenceRules,
  type TransactionStep,
} from '../../../src/index.js';
import { Pool } from '../../../src/pool/pool.js';
import { systemEnvironment } from '../../../src/runtime/environment.js';
import { Client, ConflictError, NoAnswerError, Session, type Database } from './database.js';
import type { Setup } from './program.js';
import { SELECT } from './stage.js';

const KINDS: Record<string, TransactionStep['kind']> = {
  BEGIN: 'begin',
  'BEGIN SERIALIZABLE': 'begin',
  COMMIT: 'commit',
  ROLLBACK: 'rollback',
  'SAVEPOINT own': 'savepoint',
  'ROLLBACK TO own': 'rollback-to',
  'PREPARE TRANSACTION': 'prepare',
};

/** Only `query` takes a borrower's own BEGIN. */
function rulesOf({ sessions }: Database): FenceRules {
  return {
    writeIn: (_, __, [sql]) => (String(sql).startsWith('INSERT') ? 'INSERT' : undefined),
    onlyReads: (_, __, [sql]) => sql === SELECT,
    transactionCall: (target: Client, method, [sql]: string[]) =>
      KINDS[sql] && {
        steps: [{ kind: KINDS[sql], isolation: sql.endsWith('SERIALIZABLE') ? 'serializable' : undefined }],
        replace: ([{ action, savepoint }], settled) => ({
          target,
          method,
          args: [],
          async run() {
            const undo = [`ROLLBACK TO ${savepoint}`, `RELEASE ${savepoint}`];
            // As in PostgreSQL, where the COMMIT of a failed transaction rolls it back.
            const release = sessions[target.id - 1].isAborted ? undo : undo.slice(1);
            const texts = { savepoint: [`SAVEPOINT ${savepoint}`], release, rollback: undo }[action] ?? [];
            const answers = await Promise.allSettled(texts.map((text) => target.query(text)));
            const failure = answers.find((answer) => answer.status === 'rejected');
            settled(failure !== undefined);
            if (failure) throw failure.reason;
            return { command: texts === undo ? 'ROLLBACK' : sql };
          },
        }),
      },
  };
}

export const send = ({ driver }: Setup, db: Client, sql: string) =>
  driver === 'synchronous' ? db.exec(sql) : db.query(sql);

function adapterOf(database: Database): Adapter<Client> {
  const { setup, sessions } = database;
  const run = (db: Client, sql: string) => send(setup, db, sql);
  const committedEarly = ({ id }: Client) =>
    sessions[id - 1].hasCommittedEarly
      ? new TransactionPartlyCommittedError('A schema change committed the work before it.')
      : undefined;
  async function undo(db: Client, ...statements: string[]) {
    // What is still unanswered may yet commit.
    if (sessions[db.id - 1].unanswered.length > 0) await Promise.allSettled([run(db, SELECT)]);
    const partly = committedEarly(db);
    // Its savepoints went with that commit.
    for (const sql of statements) if (!partly || sql === 'ROLLBACK') await run(db, sql);
    if (partly) throw partly;
  }
  return {
    connect: (link) => new Client(new Session(database, link)),
    disconnect: ({ id }) => sessions[id - 1].close(),
    isDirty: ({ id }) => sessions[id - 1].levels.length + sessions[id - 1].unanswered.length > 0,
    // As in the real adapters, which know a session by the driver's own object.
    ping: (db) => !types.isProxy(db) && sessions[db.id - 1].isOpen,
    reset: (db) => run(db, 'ROLLBACK'),
    fenced: !setup.unfenced,
    fenceRules: rulesOf(database),
    takesSettings: true,
    activity: ({ id }) => ({ running: sessions[id - 1].unanswered.length > 0 }),
    transactions: {
      committedEarly,
      isConflict: (error) => error instanceof ConflictError,
      begin: (db) => run(db, 'BEGIN'),
      async commit(db) {
        try {
          return (await run(db, 'COMMIT')).command === 'COMMIT';
        } catch (cause) {
          if (!(cause instanceof NoAnswerError)) throw cause;
          throw new TransactionOutcomeUnknownError('COMMIT was not answered. Read the data to find out.', {
            cause,
          });
        }
      },
      rollback: (db) => undo(db, 'ROLLBACK'),
      savepoint: (db, name) => run(db, `SAVEPOINT ${name}`),
      releaseSavepoint: (db, name) => !sessions[db.id - 1].isAborted && run(db, `RELEASE ${name}`),
      rollbackToSavepoint: (db, name) => undo(db, `ROLLBACK TO ${name}`, `RELEASE ${name}`),
    },
  };
}

/** Has no timers that outlast a test's fake ones, so that all its waits are on virtual time. */
export function poolOn(database: Database, options: object) {
  return new Pool({ ...options, adapter: adapterOf(database) }, { ...systemEnvironment, real: undefined });
}
