import { describe } from 'vitest';
import { hasServer } from '../support/server-process.js';
import { conformance } from './conformance/index.js';
import { mariadb } from './databases/mariadb.js';

describe.runIf(hasServer('mariadbd'))('mysql2Adapter', () => conformance(mariadb));
