// Uses a pool and never closes it. The process must end all the same, and not before its work is done.
import { createPool } from '../../../src/index.js';

const [entry, name, url] = process.argv.slice(2);
const adapter = (await import(`../../../src/adapters/${entry}/index.js`))[name](url);
const pool = createPool({ adapter, checkoutTimeoutMs: 30_000 });
const ask = (db) => (db.query ? db.query('select 1') : db.ping());
await pool.withConnection(ask);
await new Promise(setImmediate);
await pool.withConnection(ask);
console.log(`idle: ${pool.stat().idle}`);
