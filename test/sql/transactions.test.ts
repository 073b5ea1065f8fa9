import { expect, test } from 'vitest';
import { transactionTextOf } from '../../src/adapters/shared/sql-transactions.js';

const kindsOf = (sql, dialect) =>
  transactionTextOf(sql, dialect)
    ?.steps.map(({ kind, readOnly }) => (readOnly ? `${kind}!` : kind))
    .join(' ');

test.each([
  ['postgres', 'ROLLBACK /* second try */ TO a', 'rollback-to'],
  ['postgres', 'rollback work to savepoint a -- rollback this row', 'rollback-to'],
  ['postgres', '/* x */ begin isolation level serializable, read only; select 1; end', 'begin! other commit'],
  ['postgres', 'start transaction read only, read write', 'begin'],
  ['postgres', 'abort and chain; commit transaction and no chain', 'rollback begin commit'],
  ['postgres', 'set session transaction read only', 'set!'],
  ['postgres', "prepare transaction 'a'", 'prepare'],
  ['postgres', 'prepare transaction as select 1', undefined],
  ['postgres', "commit prepared 'a'", undefined],
  ['postgres', "select case when a then 1 end, '; commit'; do $$ begin commit; end $$", undefined],
  ['mysql', 'set transaction read only; set session transaction read only', 'set-next! other'],
  ['mysql', 'set @@session.autocommit := 1', 'set'],
  ['mysql', 'set statement max_statement_time = 1 for commit no release', 'commit'],
  ['mysql', 'begin not atomic commit; end', undefined],
  ['mysql', 'end', undefined],
  [
    'sqlite',
    'begin immediate transaction; rollback transaction to a; end transaction mine',
    'begin rollback-to commit',
  ],
  ['sqlite', 'commit\0 and the rest', 'commit'],
])('%s: the steps of %j are %s', (dialect, sql, kinds) => {
  expect(kindsOf(sql, dialect)).toBe(kinds);
});
