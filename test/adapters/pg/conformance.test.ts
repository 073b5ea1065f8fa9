import { describe } from 'vitest';
import { conformance } from '../conformance/index.js';
import { postgres } from '../databases/postgres.js';

describe('pgAdapter', () => conformance(postgres));
