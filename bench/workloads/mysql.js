import { promisify } from 'node:util';
import { throughput } from '../measure.js';

export const ROWS = 10_000;
const LOOKUP = 'select id, name, visits from customers where id = ?';
const VISIT = 'update customers set visits = visits + 1 where id = ?';

const withPromises = (pool) => ({
  query: (id) => pool.query(LOOKUP, [id]),
  execute: (id) => pool.execute(LOOKUP, [id]),
  async transaction(id) {
    const connection = await pool.getConnection();
    await connection.beginTransaction();
    await connection.query(LOOKUP, [id]);
    await connection.query(VISIT, [id]);
    await connection.commit();
    connection.release();
  },
});

/** Calls `next` unless the call has failed. */
const then = (done, next) => (error, result) => (error ? done(error) : next(result));

const withCallbacks = (pool) => ({
  query: promisify((id, done) => void pool.query(LOOKUP, [id], done)),
  execute: promisify((id, done) => void pool.execute(LOOKUP, [id], done)),
  transaction: promisify((id, done) => {
    pool.getConnection(
      then(done, (connection) => {
        const commit = then(done, () => connection.commit(then(done, () => done(connection.release()))));
        const visit = then(done, () => connection.query(VISIT, [id], commit));
        connection.beginTransaction(then(done, () => connection.query(LOOKUP, [id], visit)));
      }),
    );
  }),
});

/** 50 callers on 10 connections, with default options. `entry` is the module to import. */
export async function calls(entry, uri, kind, options) {
  const pool = (await import(entry)).default.createPool({ uri, connectionLimit: 10 });
  const call = (entry.endsWith('promise') ? withPromises : withCallbacks)(pool)[kind];
  let count = 0;
  let start;
  const loop = async (more) => {
    while (more()) await call(1 + (++count % ROWS));
  };
  const onWarm = () => (start = { count, usage: process.cpuUsage() });
  const perSecond = await throughput(50, loop, { ...options, onWarm });
  const { user, system } = process.cpuUsage(start.usage);
  return { perSecond, cpuMicroseconds: (user + system) / (count - start.count) };
}
