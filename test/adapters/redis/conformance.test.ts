import { describe } from 'vitest';
import { hasServer } from '../../support/server-process.js';
import { redisActs } from '../acts/redis.js';
import { conformance } from '../conformance/index.js';
import { redis } from '../databases/redis.js';

describe.runIf(hasServer('redis-server'))('redisAdapter', () => conformance(redis, redisActs));
