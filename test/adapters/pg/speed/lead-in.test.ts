import Cursor from 'pg-cursor';
import { describe, expect, it } from 'vitest';
import { conversationOf } from '../../../../src/adapters/pg/conversation.js';
import { runAsOwner, TransactionRolledBackError } from '../../../../src/index.js';
import { pgAdapter } from '../../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../../src/views/index.js';
import { countOf, next, note, pidOf, poolOn, server, tapWrites, useServer, valueOf } from './setup.js';

useServer('create table notes (text text)');

async function tapped(pool) {
  const writes = [];
  await pool.withConnection((db) => void tapWrites(db, writes));
  return writes;
}

const insert = (text) => `insert into notes values ('${text}')`;
const FIRST_STATEMENTS = {
  'with values': (db, text) => note(db, text),
  'without values': (db, text) => db.query(insert(text)),
  'of two in one text': (db, text) => db.query(`${insert(text)}; select 1`),
  named: (db, text) => db.query({ name: 'note', text: 'insert into notes values ($1)', values: [text] }),
  'through a cursor': async (db, text) => {
    const cursor = db.query(new Cursor(`${insert(text)} returning 1`));
    await cursor.read(1);
    await cursor.close();
  },
};

describe('BEGIN', () => {
  it.each(['with values', 'without values'])('goes in one request with a statement %s', async (kind) => {
    const pool = poolOn();
    const writes = await tapped(pool);
    const result = await pool.transaction((db) => FIRST_STATEMENTS[kind](db, `one ${kind}`));
    expect(writes).toEqual(['PBEPBDES', 'Q']);
    expect(result).toMatchObject({ command: 'INSERT', rowCount: 1 });
    expect(await countOf(`one ${kind}`)).toBe(1);
  });

  it('has its modes in force for that statement', async () => {
    const show =
      "select current_setting('transaction_isolation') || current_setting('transaction_read_only')";
    const modes = { isolation: 'serializable', readOnly: true };
    expect(await poolOn().transaction((db) => valueOf(db, show), modes)).toBe('serializableon');
  });

  describe.each(Object.entries(FIRST_STATEMENTS))('before a statement %s', (kind, first) => {
    it('is rolled back with it', async () => {
      const work = async (db) => (await first(db, `undone ${kind}`), Promise.reject(new Error('no')));
      await expect(poolOn().transaction(work)).rejects.toThrow('no');
      expect(await countOf(`undone ${kind}`)).toBe(0);
    });

    it('keeps it, and those behind it, from running if it fails', async () => {
      const pool = poolOn(pgAdapter(server.url, { preparedStatements: true }));
      const pid = await pool.withConnection(pidOf);
      const text = `refused ${kind}`;
      const errors = [];
      const outcome = pool.transaction(async (db) => {
        // Only a standby refuses a well-formed BEGIN, and there no write could show.
        conversationOf(behindView(db)).session.due.text = 'BEGIN WRONGLY';
        for (let turn = 0; turn < 3; turn++) await first(db, text).catch(({ code }) => errors.push(code));
      });
      await expect(outcome).rejects.toBeInstanceOf(TransactionRolledBackError);
      expect(errors).toEqual(['42601', '42601', '42601']);
      expect(await countOf(text)).toBe(0);
      await pool.withConnection((db) => first(db, `after ${text}`));
      expect([await countOf(`after ${text}`), await pool.withConnection(pidOf)]).toEqual([1, pid]);
    });
  });

  it('costs nothing if the function throws before its first statement', async () => {
    const pool = poolOn();
    const writes = await tapped(pool);
    await expect(pool.transaction(() => Promise.reject(new Error('no')))).rejects.toThrow('no');
    await pool.withConnection((db) => note(db, 'after nothing'));
    expect(writes).toEqual(['PBDES']);
    expect(await countOf('after nothing')).toBe(1);
  });

  it('does not reach the next borrower if the owner dies before the first statement', async () => {
    const [pool, controller] = [poolOn().on('leak', () => {}), new AbortController()];
    const work = () => pool.transaction(() => new Promise(() => controller.abort())).catch(() => {});
    void runAsOwner(work, { signal: controller.signal }).catch(() => {});
    await pool.withConnection((db) => note(db, 'after a death'));
    expect(await countOf('after a death')).toBe(1);
  });

  it('still holds for what follows a value that cannot be sent', async () => {
    const unsendable = { toPostgres: () => JSON.parse('{') };
    const work = async (db) => {
      await note(db, unsendable).catch(() => {});
      await note(db, 'after unsendable');
      throw new Error('no');
    };
    await expect(poolOn().transaction(work)).rejects.toThrow('no');
    expect(await countOf('after unsendable')).toBe(0);
  });
});

describe('a wipe', () => {
  const wiping = (onConnect) => poolOn(pgAdapter(server.url, { resetSession: true }), { onConnect });
  const dirty = (db) => db.query("set work_mem = '7MB'; set lock_timeout = 77");
  const SETTINGS = "select current_setting('work_mem') || ' ' || current_setting('lock_timeout')";

  it("goes in one request with onConnect's first statement", async () => {
    const pool = wiping((db) => db.query("set work_mem = '5MB'"));
    const writes = await tapped(pool);
    await pool.withConnection(dirty);
    expect(await next(pool, SETTINGS)).toBe('5MB 0');
    expect(writes.slice(0, 3)).toEqual(['Q', 'PBEPBDES', 'Q']);
  });

  it('holds if that statement fails', async () => {
    const pool = wiping((db) => db.query('select 1 / 0').catch(() => {}));
    await pool.withConnection(dirty);
    expect(await next(pool, SETTINGS)).toBe('4MB 0');
  });

  it('is not left out when onConnect sends nothing this time', async () => {
    let calls = 0;
    const pool = wiping((db) => calls++ === 0 && db.query('select'));
    await pool.withConnection((db) => db.query('select pg_advisory_lock(1)'));
    await server.query('select pg_advisory_lock(1)');
    await pool.withConnection(dirty);
    expect(await next(pool, SETTINGS)).toBe('4MB 0');
  });
});
