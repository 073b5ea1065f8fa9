import { after, describe } from 'node:test';
import pg from 'pg';
import * as page from './migrating-from-mysql2/sequelize-postgres.js';
import { checkSequelize } from './sequelize.js';

const own = new pg.Client(process.env.DATABASE_URL);
await own.connect();
const outside = async (text) => (await own.query(text)).rows;
await outside('create table items (n int primary key)');

describe('Sequelize on PostgreSQL', () => {
  checkSequelize({ ...page, outside });
  after(() => own.end());
});
