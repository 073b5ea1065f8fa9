// Sequelize's transactions, on either drop-in as the manual's page sets it up.
import { after } from 'node:test';
import { DataTypes } from 'sequelize';
import { checkTransactions } from './transactions.js';

export function checkSequelize({ sequelize, pool, outside }) {
  const Item = sequelize.define(
    'item',
    { n: { type: DataTypes.INTEGER, primaryKey: true } },
    { timestamps: false },
  );
  const add = (n, transaction) => Item.create({ n }, { transaction });
  const transact = (work, transaction) => sequelize.transaction({ transaction }, work);
  checkTransactions({ pool, add, transact, count: () => Item.count() }, outside);
  after(() => sequelize.close());
}
