import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { findBinary, hasServer } from '../../support/programs.js';
import { runServer, serverHome } from '../../support/server-process.js';
import { makeCertificates } from '../../support/certificates.js';
import { collectWarnings, poolFor, warnings } from '../../rails/support.js';

collectWarnings();

describe.runIf(hasServer('redis-server') && findBinary('openssl'))('an entry of cable.yml', () => {
  let server, certificates;
  beforeAll(async () => {
    const { file } = (certificates = makeCertificates());
    server = await runServer('redis-server', {
      home: serverHome('redis'),
      // It speaks nothing but TLS.
      argsFor: (port) => [
        ...`--port 0 --tls-port ${port} --bind 127.0.0.1 --tls-auth-clients no --requirepass 1234`.split(' '),
        ...['--tls-cert-file', file('server.crt'), '--tls-key-file', file('server.key'), '--save', ''],
      ],
      ready: /Ready to accept connections/i,
    });
  });
  afterAll(async () => (await server?.stop(), certificates?.remove()));

  const clientOf = (entry) =>
    poolFor(redisAdapter, { adapter: 'redis', ...entry }).withConnection((redis) => redis.clientInfo());
  const url = () => `rediss://:1234@127.0.0.1:${server.port}/2`;

  test('says where, as whom and how to connect', async () => {
    const ssl_params = { ca_file: certificates.file('ca.crt') };
    const entry = {
      host: '127.0.0.1',
      port: server.port,
      password: 1234,
      db: 3,
      id: 'shop',
      ssl: true,
      ssl_params,
    };
    expect(await clientOf(entry)).toMatchObject({ db: 3, name: 'shop' });
    expect(warnings).toEqual([]);
  });

  test('has the certificate checked, unless verify_mode says not to', async () => {
    await expect(clientOf({ url: url() })).rejects.toThrow(/certificate/);
    expect(await clientOf({ url: url(), ssl_params: { verify_mode: 0 } })).toMatchObject({ db: 2 });
  });

  test('trusts the authorities of ca_path beside that of ca_file', async () => {
    const ssl_params = certificates.withPaths({ ca_file: 'stranger.crt', ca_path: 'authorities' });
    expect(await clientOf({ url: url(), ssl_params })).toMatchObject({ db: 2 });
  });

  test.each([
    ['ca', { socket: { ca: 'authority' } }],
    ['tls', { socket: { tls: {} } }],
    ['ssl', { socket: { ssl: true } }],
    ['rejectUnauthorized', { socket: { rejectUnauthorized: true } }],
    ['ssl', { adapter: 'redis', ssl: true, ssl_params: { verify_mode: 0 }, socket: { tls: false } }],
    ['verify_mode', { adapter: 'redis', ssl_params: { verify_mode: 1 } }],
  ])('warns of %s if nothing turns TLS on', async (key, { socket, ...rest }) => {
    const adapter = redisAdapter({ ...rest, socket: { ...socket, host: '127.0.0.1', port: server.port } });
    await expect(adapter.connect({ signal: new AbortController().signal, broken() {} })).rejects.toThrow();
    expect(warnings).toEqual([expect.stringMatching(new RegExp(`${key}.*plain text`))]);
  });

  test('names what it cannot honour', async () => {
    const entry = { adapter: 'redis', url: 'redis://db.invalid' };
    expect(() => redisAdapter({ ...entry, ssl_params: { ca_file: 'ca.crt' } })).toThrow(
      /nothing turns TLS on/,
    );
    expect(() => redisAdapter({ ...entry, sentinels: [{}] })).toThrow(/"sentinels" cannot be honoured/);
    await redisAdapter({ ...entry, channel_prefix: 'shop' });
    expect(warnings).toEqual([expect.stringMatching(/"channel_prefix" is ignored/)]);
  });
});
