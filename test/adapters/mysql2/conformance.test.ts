import { describe } from 'vitest';
import { hasServer } from '../../support/server-process.js';
import { mysqlActs } from '../acts/mysql.js';
import { conformance } from '../conformance/index.js';
import { mysql } from '../databases/mysql.js';

describe.runIf(hasServer(mysql.program))(`mysql2Adapter on ${mysql.name}`, () =>
  conformance(mysql, mysqlActs),
);
