// One file, so that the suites share a server.
import { describe } from 'vitest';
import { hasServer } from '../../support/server-process.js';
import { asMysql2 } from './as-mysql2.js';
import { clusters } from './clusters.js';
import { connections } from './connections.js';
import { failures } from './failures.js';
import { lifetimes } from './lifetimes.js';
import { mistakes } from './mistakes.js';
import { options } from './options.js';
import { queries } from './queries.js';
import { sequelize } from './sequelize.js';
import { program, useServer } from './setup.js';
import { routing, transactions } from './transactions.js';

describe.runIf(hasServer(program))("the drop-in for mysql2's pool", () => {
  useServer();
  describe('runs queries as mysql2 does', queries);
  describe('lends connections as mysql2 does', connections);
  describe('gives a borrower what mysql2 gives', asMysql2);
  describe('looks after its connections', lifetimes);
  describe('tells of a failure', failures);
  describe('takes options', options);
  describe('in a cluster', clusters);
  describe('keeps borrowers apart', mistakes);
  describe('with pool.transaction', transactions);
  describe('behind a routing pool', routing);
  describe('under Sequelize', sequelize);
});
