import { describe } from 'vitest';
import { redis } from '../adapters/databases/redis.js';
import { hasServer } from '../support/server-process.js';
import { faults } from './faults.js';

describe.runIf(hasServer('redis-server'))(`${redis.name} under load`, () => faults(redis));
