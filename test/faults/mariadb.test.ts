import { describe } from 'vitest';
import { mariadb } from '../adapters/databases/mariadb.js';
import { hasServer } from '../support/server-process.js';
import { faults } from './faults.js';

describe.runIf(hasServer('mariadbd'))(`${mariadb.name} under load`, () => faults(mariadb));
