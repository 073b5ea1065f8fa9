import type { ConnectionOptions } from 'mysql2/promise';
import type { Dialect, Translation } from '../../shared/config/find-entry.js';
import { DEFAULT_VALUE, loginIn, withoutUndefined, type Entry } from '../../shared/config/rails-entry.js';
import { words } from '../../shared/config/spelling.js';
import { ownTlsIn } from '../../shared/config/tls.js';
import { spelling } from './spelling.js';
import { TLS_KEYS, tlsWishIn, warnOfIgnoredTls, withTls } from './tls.js';

/** It means the same with and without NO_BACKSLASH_ESCAPES. The server takes no number in quotes. */
function literal(value: string | number | boolean): string {
  if (value === DEFAULT_VALUE) return 'DEFAULT';
  if (typeof value !== 'string' || /^-?\d+(\.\d+)?$/.test(value)) return String(value);
  return /^[\w ,.:+/-]*$/.test(value) ? `'${value}'` : `_utf8mb4 X'${Buffer.from(value).toString('hex')}'`;
}

function sqlModeIn(entry: Entry): string | undefined {
  const [, strict = entry.isWhole ? true : DEFAULT_VALUE] = entry.find('strict') ?? [];
  if (strict === DEFAULT_VALUE) return undefined;
  const strictModes = ['STRICT_TRANS_TABLES', 'STRICT_ALL_TABLES', 'TRADITIONAL'];
  const mode = /^(false|no|off)$/i.test(String(strict))
    ? strictModes.reduce((rest, each) => `REPLACE(${rest}, '${each}', '')`, '@@sql_mode')
    : "@@sql_mode, ',STRICT_ALL_TABLES'";
  return `CONCAT(${mode}, ',NO_AUTO_VALUE_ON_ZERO')`;
}

function setUpOf(entry: Entry, encoding: string | undefined): string[] {
  const collation = entry.text('collation');
  const variables = new Map([
    ['sql_mode', sqlModeIn(entry)],
    ...entry.settings('variables').map(([name, value]) => [name, literal(value)] as const),
  ]);
  const waitTimeout = entry.duration('wait_timeout');
  if (waitTimeout) variables.set('wait_timeout', String(Math.ceil(waitTimeout / 1000)));
  const charset = encoding ?? collation?.split('_')[0];
  const assignments = [
    ...(charset ? [`NAMES ${literal(charset)}${collation ? ` COLLATE ${literal(collation)}` : ''}`] : []),
    ...[...variables].flatMap(([name, value]) => (value ? [`@@SESSION.${name} = ${value}`] : [])),
  ];
  const statements = [entry.text('init_command'), assignments.length > 0 && `SET ${assignments.join(', ')}`];
  return statements.filter((sql) => typeof sql === 'string');
}

function flagsIn(entry: Entry): string[] | undefined {
  const [, flags] = entry.find('flags') ?? [];
  if (flags === undefined || Array.isArray(flags)) return flags as string[] | undefined;
  if (typeof flags !== 'string' || /^\d/.test(flags)) entry.refuse('flags', 'give their names, not a number');
  return flags.toUpperCase().split(/[\s,]+/);
}

function translate(entry: Entry): Translation<ConnectionOptions> {
  entry.refuseAny('default_file default_group', 'mysql2 reads no my.cnf. Put its settings in the entry');
  entry.doWithout('read_timeout write_timeout', 'mysql2 has a timeout only for each query');
  if (entry.flag('local_infile')) entry.warn('local_infile', "use mysql2's infileStreamFactory");
  // The first is from the file that Rails writes for SQLite.
  entry.skip('timeout secure_auth automatic_close');

  const isTrilogy = entry.adapter === 'trilogy';
  const wish = tlsWishIn(entry, entry.isWhole && !entry.has('uri') && !entry.has('stream'));
  const login = loginIn(entry);
  const socket = entry.text('socket');
  const encoding = entry.text('encoding');
  const flags = flagsIn(entry);
  if (flags?.some((flag) => flag.startsWith('SSL'))) entry.refuse('flags', 'ask for TLS with ssl_mode');
  const options = withoutUndefined({
    ...login,
    // MySQL's own client takes the socket only for this host.
    socketPath: isTrilogy || (login.host ?? 'localhost') === 'localhost' ? socket : undefined,
    charset: encoding?.replace(/^utf8mb3$/i, 'utf8'),
    connectTimeout: entry.duration('connect_timeout'),
    flags,
    compress: flags?.includes('COMPRESS') || undefined,
    multipleStatements: entry.flag('multi_statement'),
    enableCleartextPlugin: entry.flag('enable_cleartext_plugin'),
    allowPublicKeyRetrieval: entry.flag('get_server_public_key'),
    connectAttributes: entry.has('connect_attrs') ? entry.mapping('connect_attrs') : undefined,
    // The driver takes no `true`.
    ssl: !wish && entry.has('ssl') ? ownTlsIn(entry, undefined) : undefined,
  }) as ConnectionOptions;
  const setUp = setUpOf(entry, encoding);
  return {
    options,
    plan: async (given) => ({ ...(wish ? await withTls(entry, wish, given) : { options: given }), setUp }),
  };
}

const IN_URL = [...TLS_KEYS, ...words('socket encoding collation strict init_command connect_timeout')];

export const dialect: Dialect<ConnectionOptions> = {
  spelling,
  railsKeys: [...IN_URL, ...words('username dbname variables')],
  railsKeysInUrl: IN_URL,
  translate,
  complete: (options, warn) => (warnOfIgnoredTls(options, warn), Promise.resolve(options)),
};
