import { describe, expect, it } from 'vitest';
import { isPermanent } from '../../../src/adapters/mysql2/connect/permanent.js';
import { isOff } from '../../../src/adapters/mysql2/connect/server-role.js';
import { endsBetween } from '../../../src/adapters/mysql2/counters.js';
import { isRefusal } from '../../../src/adapters/mysql2/driver.js';
import { assigns, readStatement, takesNamedLock } from '../../../src/adapters/mysql2/statements.js';
import { OkPacket } from '../../../src/adapters/mysql2/trackers.js';
import { ConfigError } from '../../../src/index.js';

const read = (sql, maybeSeveral = false) => readStatement(sql, 'both', maybeSeveral);

describe('a statement', () => {
  it.each(
    Object.entries({
      plain: [
        'select 1',
        'Select 1',
        '((select 1))',
        'Insert t',
        'Update t',
        'Delete t',
        'replace t',
        'with a',
        'values row(1)',
        'table t',
      ],
      inert: [
        'show tables',
        'explain t',
        'desc t',
        'get diagnostics @n = number',
        'release savepoint a',
        'rollback work to a',
      ],
      begin: [
        'BEGIN',
        'Begin',
        'begin;',
        'begin /* now */ work',
        'begin work;',
        'start transaction',
        'start transaction read only',
      ],
      commit: ['COMMIT', 'commit and chain', '# at last\ncommit'],
      rollback: ['ROLLBACK', 'rollback /* to */ work'],
      mode: ['set transaction read only', 'set autocommit = 0', 'SET AUTOCOMMIT=1;'],
      other: ['set autocommit = 0, @a = 1', 'do 1', 'use shop', 'unlock tables', 'drop prepare a'],
      temporary: ['create temporary table t (n int)', 'create or replace temporary table t (n int)'],
      schema: [
        'create or replace table t (n int)',
        'analyze table t',
        'alter table t add n /*!50100 int */',
        'create table t (n int) /*!50100 engine = a */',
        'create procedure p() begin commit; end',
      ],
      opaque: [
        'call p()',
        'begin not atomic end',
        'begin null; end',
        'set statement a = 1 for commit',
        'analyze select 1',
        'xa start 1',
        '/*!50000 select 1 */',
        'create /*!50000 temporary */ table t',
        'show tables; commit',
        '',
      ],
    }),
  )('is %s by its first words', (kind, texts) => {
    expect(texts.filter((sql) => read(sql).kind !== kind)).toEqual([]);
  });

  it.each([
    ['select 1; commit', 'plain', 'opaque'],
    ['Select 1; commit', 'plain', 'opaque'],
    ["select ';'; -- end", 'plain', 'plain'],
    ['drop table t; commit', 'schema', 'opaque'],
    ['commit;', 'commit', 'commit'],
  ])('%j is %s, and %s where the server takes several', (sql, single, several) => {
    expect([read(sql).kind, read(sql, true).kind]).toEqual([single, several]);
  });

  it.each([
    ['lock tables t read', ['locks']],
    ['flush tables with read lock', ['locks']],
    ['lock instance for backup', ['lasting-locks']],
    ['backup stage start', ['lasting-locks']],
    ['savepoint a', ['savepoint']],
    ['select 1; use shop', ['database']],
    ['set @a = 1, @b = 2, session_track_schema = 0', ['trackers', 'variables']],
    ["set @a = 'session_track_schema'", ['variables']],
    ['do session_track_schema', []],
    ["prepare a from 'handler t open'", ['lasting-locks']],
    ["execute immediate 'lock tables t read'", ['locks']],
    ["execute immediate 'select ?' using 'lock tables'", []],
    ["call p('lock tables')", []],
    ['prepare `handler` from @text', []],
    ['begin not atomic lock tables t read; end', ['locks']],
    ['if a then handler t open; else use shop; end if', ['lasting-locks', 'database']],
    ['while a do savepoint b; end while', ['savepoint']],
    ['loop savepoint b; end loop', ['savepoint']],
    ['repeat savepoint b; until a end repeat', ['savepoint']],
    ['a: begin savepoint b; end', ['savepoint']],
    ['call p(case when a then handler end)', []],
    ['do case when a then handler end', []],
  ])('%j has the effects %j', (sql, effects) => {
    expect(read(sql, true).effects).toEqual(effects);
  });

  it('that stores a program has none of the effects of its body', () => {
    expect(read('create procedure p() begin do 1; lock tables t read; end').effects).toEqual([]);
  });

  it.each([
    ["select get_lock('a', 0)", true],
    ["do 1; SELECT 1, `GET_LOCK`('a', 0)", true],
    ["select Get_Lock('a', 0)", true],
    ["select a_b, a_list, gEt_lOcK('a', 0)", true],
    ["select service_get_read_locks('a', 'b', 0)", true],
    ["select service_get_write_locks('a', 'b', 0)", true],
    ["#_\nselect get_lock('a', 0)", true],
    ["select release_lock('get_lock') -- get_lock", false],
    ['select 1 # get_lock', false],
  ])('%j takes a named lock: %s', (sql, takesOne) => {
    expect(takesNamedLock(sql, 'both')).toBe(takesOne);
  });

  it.each([
    ['select @a := 1', true],
    ['select 1 into @a', true],
    ['get diagnostics @n = number', true],
    ['select last_insert_id(5)', true],
    ["select get_lock('a', 0)", true],
    ['select last_insert_id(), last_insert_id, @a = 1, :name', false],
    ["insert into t values ('@a := 1')", false],
  ])('%j changes the session on its way: %s', (sql, changes) => {
    expect(assigns(sql, 'both')).toBe(changes);
  });
});

describe('an OK packet', () => {
  const sized = (bytes) => [bytes.length, ...bytes];
  const text = (words) => sized(Buffer.from(words));
  const report = (type, bytes) => [type, ...sized(bytes)];
  const REPORTING = [0x03, 0x42, 0, 0];

  /** In the middle of a buffer, as the driver's packets are. */
  function parse(...body) {
    const buffer = Buffer.from([9, 9, 0, ...body.flat(), 9, 9, 9]);
    const packet = { buffer, offset: 2, end: buffer.length - 3 };
    const { status, hasInsertId, reports } = new OkPacket(packet);
    return { status, hasInsertId, reports, forDriver: [...buffer.subarray(3, packet.end)] };
  }

  it.each([[[0xfb]], [[0xfc, 0, 1]], [[0xfd, 0, 0, 1]], [[0xfe, 0, 0, 0, 0, 1, 0, 0, 0]]])(
    'has its status behind two numbers such as %j',
    (number) => {
      expect(parse(number, 0, [1, 2, 0, 0])).toMatchObject({ status: 0x201, hasInsertId: false });
      expect(parse(0, number, [1, 2, 0, 0])).toMatchObject({ status: 0x201, hasInsertId: true });
    },
  );

  it('tells what each tracker reports', () => {
    const reports = [
      report(0, [...text('sql_mode'), ...text('ANSI')]),
      report(0, [...text('autocommit'), ...text('ON')]),
      report(1, text('größe')),
      report(2, [0x31]),
      report(3, text('a GTID')),
      report(4, text('START TRANSACTION;')),
      report(5, text('T___W___')),
      report(9, text('unknown')),
    ];
    const body = [0, 0, ...REPORTING, 0xfc, 44, 1, ...Buffer.alloc(300, 'x'), ...sized(reports.flat())];
    expect(parse(body)).toEqual({
      ...{ status: 0x4203, hasInsertId: false, forDriver: body },
      reports: {
        ...{ variables: ['sql_mode', 'autocommit'], database: 'größe', hasSessionChanged: true },
        hasCharacteristics: true,
        transaction: { origin: 'T', hasLastingWrite: false, hasWrite: true, locksTables: false },
      },
    });
  });

  it('tells a lasting write and a table lock from the letters beside them', () => {
    const of = (letters) => parse(0, 0, REPORTING, 0, sized(report(5, text(letters)))).reports.transaction;
    const none = { origin: 'I', hasLastingWrite: false, hasWrite: false, locksTables: false };
    expect(of('IrR__sS_')).toEqual(none);
    expect(of('I__w___L')).toEqual({ ...none, hasLastingWrite: true, locksTables: true });
  });

  it('reaches the driver without the reports that only the adapter has asked for', () => {
    const own = [...report(4, text('')), ...report(5, text('________'))];
    expect(parse(0, 0, REPORTING, text('ok'), sized(own))).toMatchObject({
      reports: {
        variables: [],
        hasCharacteristics: false,
        transaction: { origin: '_', hasLastingWrite: false, hasWrite: false, locksTables: false },
      },
      forDriver: [0, 0, 0x03, 0x02, 0, 0, ...text('ok')],
    });
    expect(parse(0, 0, REPORTING, text(''), sized(own)).forDriver).toEqual([0, 0, 0x03, 0x02, 0, 0]);
    const withGtid = [0, 0, ...REPORTING, 0, ...sized([...report(3, text('a')), ...own])];
    expect(parse(withGtid).forDriver).toEqual(withGtid);
  });

  it.each([
    [REPORTING],
    [[...REPORTING, ...text('ok')]],
    [[2, 0, 0, 0, ...text('a'), ...sized(report(2, [1]))]],
  ])('has no reports in %j', (rest) => {
    expect(parse(0, 0, rest)).toMatchObject({ reports: undefined, forDriver: [0, 0, ...rest] });
  });
});

describe('what procedures did to the transaction around them', () => {
  const BEFORE = { begin: 3, commit: 5, rollback: 7, schema: 9 };
  const signsOf = (names) =>
    Object.fromEntries(
      ['closed', 'deadlocked', 'lackedAutocommit'].map((name) => [name, names.includes(name)]),
    );
  const MAYBE = ['possible-commit', 'rollback'];

  it.each([
    [{}, '', []],
    [{}, 'lackedAutocommit', []],
    [{}, 'closed', MAYBE],
    [{}, 'closed deadlocked', ['rollback']],
    [{ rollback: 1 }, 'closed', ['rollback']],
    [{ commit: 1 }, '', ['commit']],
    [{ begin: 1 }, '', ['commit']],
    [{ begin: 1, commit: 1 }, 'closed', ['commit']],
    [{ begin: 1, rollback: 1 }, 'closed', ['commit', 'rollback']],
    [{ begin: 1 }, 'closed deadlocked', ['commit', 'rollback']],
    [{ begin: 1, rollback: 1 }, '', MAYBE],
    [{ begin: 1, rollback: 2 }, 'closed', MAYBE],
    [{ begin: 1, commit: 1, rollback: 1 }, 'closed', MAYBE],
    [{ commit: 1, rollback: 1 }, 'closed', MAYBE],
    [{ schema: 1, rollback: 1 }, 'closed', MAYBE],
    [{ schema: 1 }, 'closed', ['commit']],
    [{ schema: 1 }, '', []],
    [{ schema: 1 }, 'lackedAutocommit', ['possible-commit']],
  ])('by the counts %o and the signs "%s" is %j', (ran, signs, ends) => {
    const after = Object.fromEntries(
      Object.entries(BEFORE).map(([kind, count]) => [kind, count + (ran[kind] ?? 0)]),
    );
    expect(endsBetween(BEFORE, after, signsOf(signs))).toEqual(ends);
  });

  it('is in doubt if it has closed, and either count is missing', () => {
    for (const counts of [
      [BEFORE, undefined],
      [undefined, BEFORE],
    ])
      expect(['closed', ''].map((signs) => endsBetween(...counts, signsOf(signs)))).toEqual([MAYBE, []]);
  });
});

describe('an error', () => {
  it("is the server's refusal unless it ends the conversation or the query", () => {
    const refusal = { errno: 1062, sqlState: '23008' };
    const others = [undefined, new Error('lost'), { errno: 1047, sqlState: '08S01' }];
    others.push(...[1053, 1317, 1927].map((errno) => ({ errno, sqlState: '70100' })));
    expect([refusal, ...others].filter(isRefusal)).toEqual([refusal]);
  });

  it('of a connect is permanent if it is about the login, the settings or a certificate', () => {
    const codes =
      'HANDSHAKE_NO_SSL_SUPPORT AUTH_SWITCH_PLUGIN_ERROR MYSQL_CLEAR_PASSWORD_NOT_ENABLED PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED';
    const permanent = [
      ...codes.split(' ').map((code) => ({ code })),
      { errno: 1045 },
      { code: 'HANDSHAKE_SSL_ERROR', message: 'self-signed certificate' },
      new ConfigError('no'),
    ];
    const passing = [
      undefined,
      { errno: 1040 },
      { code: 'HANDSHAKE_SSL_ERROR', message: 'socket disconnected' },
    ];
    expect([...permanent, ...passing].filter(isPermanent)).toEqual(permanent);
  });
});

it('a server is writable only if it says so, in either of its ways', () => {
  expect(['0', 'OFF', '1', 'ON', 'NO_LOCK', undefined].filter(isOff)).toEqual(['0', 'OFF']);
});
