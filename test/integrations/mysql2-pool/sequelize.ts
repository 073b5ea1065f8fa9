import { DataTypes } from 'sequelize';
import { expect, it } from 'vitest';
import { sequelizePool } from '../../../src/integrations/mysql2-pool/index.js';
import { makersFor, select, sequelizeCases } from './sequelize-cases.js';
import { calledBack, server, stored } from './setup.js';

const kind = {
  dialect: 'mysql',
  version: '8.0.0',
  url: () => server.url,
  sequelizePool,
  stored,
  clear: () => server.admin('delete from app.items'),
  databases: ['app', 'other', 'information_schema'],
  sql: {
    id: 'connection_id()',
    database: 'database()',
    zone: '@@time_zone',
    changeZone: `set time_zone = '+01:00'`,
  },
  zones: [
    ['-03:30', '-03:30'],
    ['Asia/Kolkata', '+05:30'],
    ['Pacific/Honolulu', '-10:00'],
    ['Etc/UTC', '+00:00'],
  ],
  columns: { place: DataTypes.GEOMETRY('POINT') },
  values: { place: { type: 'Point', coordinates: [1, 2] } },
  parserMembers: ['constructor'],
  wrongPassword: 'SequelizeAccessDeniedError',
  toSendPassword: { allowPublicKeyRetrieval: true },
};

export function sequelize() {
  const { pooled, onBothPools } = makersFor(kind);
  sequelizeCases(kind);

  it("lets dialectOptions overrule Sequelize's defaults", async () => {
    const options = { dialectOptions: { bigNumberStrings: true } };
    expect(await onBothPools(options, (sequelize) => select(sequelize, 'count(*)'))).toBe('1');
  });

  it('keeps a connection after a changeUser, and sets its time zone again', async () => {
    const { sequelize } = pooled({ timezone: '-03:30', pool: { max: 1 } });
    const connection = await sequelize.connectionManager.getConnection();
    await calledBack((done) => connection.changeUser({ database: 'other' }, done));
    sequelize.connectionManager.releaseConnection(connection);
    expect(await select(sequelize, `concat_ws(' ', connection_id(), database(), @@time_zone)`)).toBe(
      `${connection.threadId} app -03:30`,
    );
  });

  it("gives a hook the driver's own query, which it can read as a stream", async () => {
    const { sequelize } = pooled();
    let rows;
    sequelize.addHook('afterPoolAcquire', async (connection) => {
      rows = await connection.query('select 7 as n').stream().toArray();
    });
    await sequelize.authenticate();
    expect(rows).toEqual([{ n: 7 }]);
  });
}
