import { DataTypes } from 'sequelize';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { sequelizePool } from '../../../src/integrations/pg-pool/index.js';
import { makersFor, select, sequelizeCases } from '../mysql2-pool/sequelize-cases.js';
import { server, useServer } from './setup.js';

useServer('create table items (n int primary key)', 'create database other');

const kind = {
  dialect: 'postgres',
  version: '15.0.0',
  url: () => server.url,
  sequelizePool,
  stored: async () => (await server.query('select n from items order by n')).map(({ n }) => n),
  clear: () => server.query('delete from items'),
  databases: ['postgres', 'other', 'template1'],
  sql: {
    id: 'pg_backend_pid()',
    database: 'current_database()',
    zone: `current_setting('timezone')`,
    changeZone: `set time zone 'Europe/Paris'`,
  },
  zones: [
    ['-03:30', '<-03:30>+03:30'],
    ['05:30', '<+05:30>-05:30'],
    ['Asia/Kolkata', 'Asia/Kolkata'],
    ['Etc/GMT+5', 'Etc/GMT+5'],
  ],
  columns: { span: DataTypes.RANGE(DataTypes.INTEGER), kinds: DataTypes.ARRAY(DataTypes.ENUM('c', 'd')) },
  values: { span: [1, 5], kinds: ['d'] },
  parserMembers: ['getTypeParser', 'nameOidMap', '_refreshDynamicOIDs'],
  wrongPassword: 'SequelizeConnectionError',
};

describe('Sequelize on the drop-in for pg.Pool', () => {
  const { plain, pooled, onBothPools } = makersFor(kind);
  const setting = (name) => (sequelize) => select(sequelize, `current_setting('${name}')`);
  sequelizeCases(kind);

  it('gives pg those of the dialectOptions that Sequelize would, and no others', async () => {
    const dialectOptions = {
      application_name: 'shop',
      statement_timeout: 41_000,
      lock_timeout: 42_000,
      idle_in_transaction_session_timeout: 43_000,
      options: '-c work_mem=5MB',
    };
    const names = [...Object.keys(dialectOptions).slice(0, -1), 'work_mem'];
    const all = `concat_ws(' ', ${names.map((name) => `current_setting('${name}')`).join()})`;
    expect(await onBothPools({ dialectOptions }, (sequelize) => select(sequelize, all))).toBe(
      'shop 41s 42s 43s 5MB',
    );
    expect(pooled({ dialectOptions: { max: 1 }, pool: { max: 3 } }).pool.leasehold.size).toBe(3);
  });

  it('works with no dialectOptions at all', async () => {
    const sequelize = plain();
    delete sequelize.connectionManager.config.dialectOptions;
    sequelizePool(sequelize);
    expect(await setting('client_min_messages')(sequelize)).toBe('warning');
  });

  it("bounds a caller's wait by acquire, and a connect by connectionTimeoutMillis", () => {
    const { pool } = pooled({
      pool: { acquire: 30_000 },
      dialectOptions: { connectionTimeoutMillis: 20_000 },
    });
    expect([pool.leasehold.checkoutTimeoutMs, pool.options.connectionTimeoutMillis]).toEqual([
      30_000, 20_000,
    ]);
  });

  it.each([
    [undefined, 'warning'],
    ['error', 'error'],
    ['IGNORE', 'notice'],
  ])('with a clientMinMessages of %s, has the server send from the level %s', async (given, level) => {
    const options = { dialectOptions: { clientMinMessages: given } };
    expect(await onBothPools(options, setting('client_min_messages'))).toBe(level);
  });

  it.each([
    [{ clientMinMessages: 'error' }, 'error'],
    [{ clientMinMessages: false }, 'notice'],
    [{ clientMinMessages: 'error', dialectOptions: { clientMinMessages: 'log' } }, 'log'],
  ])('with the older %o, has the server send from the level %s', async (options, level) => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    expect(await onBothPools(options, setting('client_min_messages'))).toBe(level);
  });

  it('leaves standard_conforming_strings alone if told to', async () => {
    const dialectOptions = { options: '-c standard_conforming_strings=off' };
    const options = { standardConformingStrings: false, dialectOptions };
    expect(await onBothPools(options, setting('standard_conforming_strings'))).toBe('off');
  });

  it('keeps the backslashes in a value, on a server that would read them as escapes', async () => {
    const { sequelize } = pooled({ dialectOptions: { options: '-c standard_conforming_strings=off' } });
    expect(await select(sequelize, '?', { replacements: [String.raw`a\nb`] })).toBe(String.raw`a\nb`);
  });

  it("looks the server's types up at the first connect alone", async () => {
    const { sequelize, pool } = pooled();
    const lookUp = vi.spyOn(sequelize.connectionManager, '_refreshDynamicOIDs');
    await sequelize.authenticate();
    await pool.leasehold.disconnect();
    expect(await select(sequelize, 'int4range(1, 5)')).toEqual([
      { value: 1, inclusive: true },
      { value: 5, inclusive: false },
    ]);
    expect(lookUp).toHaveBeenCalledOnce();
  });
});
