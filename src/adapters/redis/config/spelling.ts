import { byKey, words, type Spelling } from '../../shared/config/spelling.js';

export const spelling: Spelling = {
  caller: 'redisAdapter',
  scheme: 'redis',
  urlKey: 'url',
  keys: words(`url socket username password credentialsProvider name database RESP readonly modules functions
    scripts pingInterval commandOptions commandsQueueMaxLength clientSideCache`),
  queryKeys: [],
  advice: byKey({
    'put it in socket, as in { socket: { host, port } }':
      'host hostname port path tls ssl family connectTimeout',
    'use username': 'user',
    'use password': 'pass auth auth_pass',
    'use database': 'db',
  }),
  queryAdvice: byKey({
    'write it as redis://user:password@host:port/database': 'user username password host port db database',
    'begin the URL with rediss://': 'tls ssl',
    'use { url, socket: { family } }': 'family',
  }),
};
