import { dirname } from 'node:path';
import { describe, expect, it } from 'vitest';
import { socketUnderTls } from '../../../src/adapters/redis/config/keepalive.js';
import { dialect } from '../../../src/adapters/redis/config/rails-entry.js';
import { withoutUnixUrl } from '../../../src/adapters/redis/config/unix-url.js';
import { isPermanent } from '../../../src/adapters/redis/permanent.js';
import { ConfigError } from '../../../src/index.js';
import { pem, planner, useBareAccount, warnings } from '../planning.js';

const file = useBareAccount();
const planOf = planner(dialect);
const entry = (keys?) => ({ adapter: 'redis', ...keys });
const SECURE = { tls: true, rejectUnauthorized: true };

describe('an entry', () => {
  it.each([
    [
      { username: 'app', password: 1234, db: '2', id: 'web' },
      { username: 'app', password: '1234', database: 2, name: 'web', socket: {} },
    ],
    [
      { host: 'a', port: 1, timeout: 2, driver: 'hiredis' },
      { socket: { host: 'a', port: 1, connectTimeout: 2000 } },
    ],
    [
      { path: '/run/a.sock', connect_timeout: 1, timeout: 2 },
      { socket: { path: '/run/a.sock', connectTimeout: 1000 } },
    ],
    [{ host: 'a', socket: { host: 'b', family: 6 } }, { socket: { host: 'b', family: 6 } }],
    [
      { url: 'redis://a', ssl: true },
      { url: 'rediss://a', socket: SECURE },
    ],
    [
      { url: 'rediss://a', ssl_params: { verify_mode: 10 } },
      { url: 'rediss://a', socket: SECURE },
    ],
    [
      { url: 'redis://a', ssl_params: { verify_mode: 0 } },
      { url: 'redis://a', socket: {} },
    ],
    [
      { ssl: true, ssl_params: { verify_mode: 'OpenSSL::SSL::VERIFY_NONE' } },
      { socket: { tls: true, rejectUnauthorized: false } },
    ],
    [{ socket: { tls: true }, ssl_params: { verify_mode: 1 } }, { socket: { tls: true } }],
    [{ socket: { tls: false } }, { socket: { tls: false } }],
    [{ url: 'rediss://redis:6380' }, { url: 'rediss://redis:6380', socket: SECURE }],
    [{ url: 'redis://rediss:6380' }, { url: 'redis://rediss:6380', socket: {} }],
    ...['01', 'VERIFY_NONE_OR_PEER'].map((verify_mode) => [
      { ssl: true, ssl_params: { verify_mode } },
      { socket: SECURE },
    ]),
  ])('with %o gives the driver %o', async (keys, options) => {
    expect([(await planOf(entry(keys))).options, warnings]).toEqual([options, []]);
  });

  it.each([
    [{ ssl: true, socket: { tls: false } }, { tls: false }],
    [{ socket: '/run/a.sock' }, {}],
  ])('with %o gives the socket nothing that is ignored', async (keys, socket) => {
    expect((await planOf(entry(keys))).options).toEqual({ socket });
  });

  it('has its files read', async () => {
    const ssl_params = { ca_file: file('a.crt'), ca_path: dirname(file('b/b.crt')), cert: file('c.crt') };
    const { socket } = (await planOf(entry({ ssl: true, ssl_params }))).options;
    expect(socket).toEqual({ ...SECURE, ca: ['a.crt', 'b/b.crt'].map(pem), cert: pem('c.crt') });
  });

  it.each([
    [{ sentinels: [] }, '"sentinels" cannot be honoured: the adapter connects to one server'],
    [{ ssl_params: { ciphers: 'a' } }, '"ssl_params.ciphers" cannot be honoured: the adapter knows'],
    [{ ssl_params: { ca_path: 'a' } }, '"ssl_params" cannot be honoured: nothing turns TLS on'],
    [{ ssl_params: { key: 'a', verify_mode: 0 } }, 'nothing turns TLS on'],
    ...['ca_file', 'ca_path', 'cert', 'key'].map((name) => [
      { ssl: true, ssl_params: { [name]: 'missing' } },
      `"ssl_params.${name}" cannot be honoured: the file`,
    ]),
  ])('with %o is refused', async (keys, message) => {
    await expect(planOf(entry(keys))).rejects.toThrow(message);
  });
});

it.each([
  [entry({ channel_prefix: 'a' }), '"channel_prefix" is ignored: put it in the names'],
  [entry({ read_timeout: 1 }), '"read_timeout" is ignored: use node-redis'],
  [entry({ ssl: true, socket: { tls: false } }), '"ssl" is ignored: socket.tls is false'],
  [entry({ socket: '/run/a.sock' }), '"socket" is ignored: give a Unix socket as path'],
  [entry({ ssl_params: { verify_mode: 1 } }), '"ssl_params.verify_mode" is ignored: nothing turns TLS on'],
  [{ socket: { ca: 'a' } }, '"socket.ca" is ignored: nothing turns TLS on'],
  [{ url: 'redis://rediss:6380', socket: { ca: 'a' } }, '"socket.ca" is ignored'],
  [{ host: 'a' }, 'put it in socket'],
  [{ user: 'a' }, 'use username'],
  [{ auth_pass: 'a' }, 'use password'],
  [{ db: 1 }, 'use database'],
  ['redis://a?db=1', 'write it as redis://'],
  ['redis://a?tls=true', 'begin the URL with rediss://'],
  ['redis://a?family=6', 'use { url, socket: { family } }'],
])('%o is warned of', async (source, sentence) => {
  await planOf(source);
  expect(warnings).toEqual([expect.stringContaining(sentence)]);
});

it.each([{ url: 'rediss://a' }, { url: ' rediss://a' }, { socket: { tls: true } }])(
  'an authority beside %o is not warned of',
  async (options) => {
    await dialect.complete({ ...options, socket: { ...options.socket, ca: 'a' } }, (each) =>
      warnings.push(each),
    );
    expect(warnings).toEqual([]);
  },
);

it.each([
  ['unix:///run/a%20b.sock', { socket: { family: 6, path: '/run/a b.sock' } }],
  [
    'unix://a%40b:c%2Fd@/a.sock?db=2',
    { username: 'a@b', password: 'c/d', database: 2, socket: { family: 6, path: '/a.sock' } },
  ],
  ...['unix:///a.sock?db=two', 'unix:///?db=1', 'redis://unix:///a'].map((url) => [
    url,
    { url, socket: { family: 6 } },
  ]),
])('the URL %s comes to %o', (url, options) => {
  expect(withoutUnixUrl({ url, socket: { family: 6 } })).toStrictEqual(options);
});

it('a socket of its own, for TCP keepalive, is made only under TLS over TCP', () => {
  const needing = [{ url: 'rediss://a' }, { url: ' REDISS://a' }, { socket: { tls: true, keepAlive: true } }];
  const others = [{}, { url: 'redis://rediss:a@b' }, { socket: { tls: 'yes' } }];
  others.push(
    ...[{ keepAlive: false }, { path: '/a' }, { socket: {} }].map((keys) => ({
      socket: { tls: true, ...keys },
    })),
  );
  expect([...needing, ...others].filter(socketUnderTls)).toEqual(needing);
});

it('a connect error is permanent if it is about the login, the settings or a certificate', () => {
  const messages = ['WRONGPASS no', 'DENIED no', 'ERR DB index is out of range', 'ERR SELECT is not allowed'];
  const permanent = [
    ...messages.map((message) => new Error(message)),
    ...['CERT_HAS_EXPIRED', 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'].map((code) => ({ code })),
    new ConfigError('no'),
  ];
  const passing = [
    undefined,
    { code: 'ECONNREFUSED' },
    ...messages.map((text) => new Error(`LOADING ${text}`)),
  ];
  expect([...permanent, ...passing].filter(isPermanent)).toEqual(permanent);
});
