import { beforeEach } from 'vitest';
import { server, useServer } from '../../adapters/pg/setup.js';

export { poolOn, server } from '../../adapters/pg/setup.js';

export function useNotes() {
  useServer('create table notes (text text unique deferrable initially deferred)');
  beforeEach(() => server.query('delete from notes').then(() => {}));
}

export const INSERT = 'insert into notes values ($1)';
export const write = (db, text) => db.query(INSERT, [text]);
export const fail = () => Promise.reject(new Error('oops'));

/** What is committed, read over another connection. */
export const notes = async () =>
  (await server.query('select text from notes order by 1')).map(({ text }) => text);

/** The name of the error that a promise rejects with, or 'resolved'. */
export const outcomeOf = (promise) =>
  promise.then(
    () => 'resolved',
    (error) => error.name,
  );
