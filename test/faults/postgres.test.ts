import { describe } from 'vitest';
import { postgres } from '../adapters/databases/postgres.js';
import { faults } from './faults.js';

describe(`${postgres.name} under load`, () => faults(postgres));
