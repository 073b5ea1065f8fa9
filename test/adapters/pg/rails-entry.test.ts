import { rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ConfigError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { server, until, useServer, valueOf } from './setup.js';
import { collectWarnings, poolFor, warnings } from '../../rails/support.js';

useServer(
  'create database shop',
  "create user clerk password 'a+b @/zebra'",
  "create user plain password '1234'",
);
collectWarnings();
// No certificate of the person who runs the tests.
beforeEach(() => void vi.stubEnv('HOME', server.socketFolder));
afterEach(() => void vi.unstubAllEnvs());

const entryWith = (keys = {}) => ({
  ...{ adapter: 'postgresql', host: '127.0.0.1', port: server.port, database: 'shop' },
  ...{ username: 'clerk', password: 'a+b @/zebra', ...keys },
});
const urlWith = (query = '') => `postgresql://clerk:a+b%20%40%2Fzebra@127.0.0.1:${server.port}/shop?${query}`;
const ask = async (entry, sql) => poolFor(pgAdapter, entry).withConnection((db) => valueOf(db, sql));
const WHO = "select current_user || ' in ' || current_database()";

describe('an entry', () => {
  test('logs in as its user, and warns of nothing that Rails writes', async () => {
    const usual = {
      encoding: 'unicode',
      pool: 5,
      timeout: 5000,
      migrations_paths: 'db/m',
      schema_dump: false,
    };
    expect(await ask(entryWith({ ...usual, prepared_statements: false }), WHO)).toBe('clerk in shop');
    expect(warnings).toEqual([]);
  });

  test.each([
    ['a url alone', () => ({ url: urlWith() })],
    ['a url, which wins', () => entryWith({ url: urlWith(), username: 'postgres', database: 'postgres' })],
    ['a url that leaves out the login', () => entryWith({ url: 'postgres:///shop', database: 'postgres' })],
    ['a blank url', () => entryWith({ url: '' })],
    ['a merge key', () => ({ '<<': entryWith({ database: 'postgres' }), database: 'shop' })],
    [
      'symbols',
      () => Object.fromEntries(Object.entries(entryWith()).map(([key, value]) => [`:${key}`, value])),
    ],
    ['no adapter', () => entryWith({ adapter: undefined })],
    ["pg's own keys too", () => entryWith({ password: async () => 'a+b @/zebra', query_timeout: 20_000 })],
    ['a hostaddr', () => entryWith({ host: 'db.invalid', hostaddr: '127.0.0.1' })],
  ])('may have %s', async (_, entry) => {
    expect(await ask(entry(), WHO)).toBe('clerk in shop');
    expect(warnings).toEqual([]);
  });

  test('may come from a function, with a password that YAML took for a number', async () => {
    const pool = poolFor(() => pgAdapter(async () => entryWith({ username: 'plain', password: 1234 })), {});
    expect(await pool.withConnection((db) => valueOf(db, WHO))).toBe('plain in shop');
  });

  test('with no host takes the socket where libpq would find it', async () => {
    const name = `.s.PGSQL.${server.port}`;
    symlinkSync(join(server.socketFolder, name), join('/tmp', name));
    onTestFinished(() => rmSync(join('/tmp', name)));
    expect(await ask(entryWith({ host: null }), 'select inet_client_addr() is null')).toBe(true);
  });

  test('sets up each session, and again after a wipe', async () => {
    const note = "it's \\'; select 1 --";
    const entry = entryWith({
      ...{ schema_search_path: "'$user', Sales,public", min_messages: 'error', options: '-c lock_timeout=7' },
      variables: {
        statement_timeout: 9000,
        'app.note': note,
        jit: false,
        lock_timeout: ':default',
        work_mem: null,
      },
    });
    const names = [
      'search_path',
      'client_min_messages',
      'statement_timeout',
      'app.note',
      'jit',
      'lock_timeout',
    ];
    const pool = poolFor(pgAdapter, entry, { resetSession: true });
    const look = async (db) => {
      const seen = await valueOf(db, 'select array(select current_setting(unnest($1::text[])))', [names]);
      await db.query('set search_path = other; set statement_timeout = 0');
      return seen;
    };
    const wanted = ['"$user", Sales,public', 'error', '9s', note, 'off', '7ms'];
    expect([await pool.withConnection(look), await pool.withConnection(look)]).toEqual([wanted, wanted]);
    expect(pool.connections().map(({ id }) => id)).toEqual([1]);
  });

  test('reads 5_000 as Ruby does', async () => {
    const entry = entryWith({
      statement_timeout: '50_000',
      variables: { lock_timeout: '5_000', 'app.code': 'a1_0' },
    });
    const settings = ['statement_timeout', 'lock_timeout', 'app.code'].map(
      (name) => `current_setting('${name}')`,
    );
    expect(await ask(entry, `select array[${settings}]`)).toEqual(['50s', '5s', 'a1_0']);
  });

  test("has its keys read in a URL's query too", async () => {
    for (const source of [urlWith('schema_search_path=sales'), { url: urlWith('schema_search_path=sales') }])
      expect(await ask(source, 'show search_path')).toBe('sales');
  });

  test("with a variable that the server lacks fails with the server's error, and leaves no session", async () => {
    const entry = entryWith({ application_name: 'doomed', variables: { no_such_thing: 1 } });
    await expect(ask(entry, WHO)).rejects.toThrow(/unrecognized configuration parameter "no_such_thing"/);
    await until(async () =>
      expect(await server.query("select from pg_stat_activity where application_name = 'doomed'")).toEqual(
        [],
      ),
    );
  });

  test.each([
    [{ adapter: 'mysql2' }, /mysql2Adapter/],
    [{ url: 'mysql2://app:zebra@db.invalid/shop' }, /mysql2Adapter/],
    [{ password: '<%= ENV["zebra"] %>' }, /password holds ERB/],
    [{ variables: { a: '<%= 1 %>' } }, /variables.a holds ERB/],
    [{ variables: { 'a; drop': 1 } }, /"variables".*not a setting's name/],
    [{ variables: 'a=1' }, /variables must be a mapping/],
    [{ port: 'many' }, /port must be a whole number/],
    [{ sslmode: 'requre' }, /"sslmode".*one of disable/],
    [{ sslmode: 'require', ssl: false }, /"ssl".*contradicts/],
    [{ sslmode: 'verify-ca' }, /needs an sslrootcert/],
    [{ sslmode: 'require', sslrootcert: 'system' }, /"sslrootcert".*verify-full/],
    [{ sslcert: 'a.crt' }, /both sslcert and sslkey/],
    [{ sslmod: 'require' }, /"sslmod" cannot be honoured/],
    [{ adapter: undefined, username: undefined, tls: true }, /"tls" cannot be honoured/],
    [{ gssencmode: 'require' }, /"gssencmode"/],
    [{ channel_binding: 'require' }, /"channel_binding"/],
    [{ service: 'shop' }, /"service"/],
  ])('with %o is refused by that key', (keys, message) => {
    const attempt = () => pgAdapter(entryWith(keys));
    expect(attempt).toThrow(ConfigError);
    expect(attempt).toThrow(message);
    expect(attempt).not.toThrow(/zebra/);
  });

  test("is not a whole environment, which would lead to the driver's default database", () => {
    expect(() => pgAdapter({ primary: entryWith(), cache: entryWith() })).toThrow(
      /one of "primary", "cache"/,
    );
  });

  test.each([
    [{ tcp_user_timeout: 5 }, /"tcp_user_timeout" is ignored/],
    [{ encoding: 'latin1' }, /"encoding" is ignored/],
    [{ schema_serch_path: 'sales' }, /"schema_serch_path" is ignored/],
    [{ max_connections: 4711 }, /"max_connections".*fromRailsConfig/],
  ])('with %o is warned of once', async (keys, message) => {
    await poolFor(() => pgAdapter(entryWith(keys)), {}).ready();
    expect(warnings).toEqual([expect.stringMatching(message)]);
  });
});
