import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { createSecureContext, type ConnectionOptions, type SecureVersion } from 'node:tls';
import type { Entry } from './rails-entry.js';

const MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
/** By libpq's names. */
export type TlsMode = (typeof MODES)[number];

const OTHER_NAMES: Record<string, TlsMode | undefined> = {
  disabled: 'disable',
  preferred: 'prefer',
  required: 'require',
  'no-verify': 'require',
  'verify-identity': 'verify-full',
};

export const TLS_VERSION = /^TLSv1(\.[123])?$/;

/** A file, or a folder of them, and the key that named it. */
export type NamedPath = readonly [key: string, path: string] | undefined;

/** What an entry asks of TLS. */
export interface TlsWish {
  readonly mode: TlsMode;
  readonly files: { readonly [Part in 'ca' | 'cert' | 'key' | 'crl']?: NamedPath };
  /** What these hold counts beside `files`. */
  readonly folders?: { readonly [Part in 'ca' | 'crl']?: NamedPath };
  readonly settings?: ConnectionOptions;
  /** The driver's own `ssl`, if it stands beside the keys of Rails. */
  readonly own?: ConnectionOptions | undefined;
}

/** Takes the names of libpq and of MySQL alike, and Ruby's symbols. */
export function modeNamed(entry: Entry, key: string, name: string): TlsMode {
  const plain = name
    .trim()
    .toLowerCase()
    .replace(/^:?(ssl_mode_)?/, '')
    .replace('_', '-');
  const mode = MODES.find((each) => each === plain) ?? OTHER_NAMES[plain];
  return typeof mode === 'string' ? mode : entry.refuse(key, `it must be one of ${MODES.join(', ')}`);
}

export function modeIn(entry: Entry, ...names: string[]): TlsMode | undefined {
  const found = entry.find(...names);
  return found && modeNamed(entry, found[0], String(found[1]));
}

export function pathIn(entry: Entry, ...names: string[]): NamedPath {
  const found = entry.find(...names);
  return found && [found[0], String(found[1])];
}

export function versionNamed(entry: Entry, key: string, name: string): SecureVersion {
  if (!TLS_VERSION.test(name)) entry.refuse(key, 'it must be a version such as TLSv1.3');
  return name as SecureVersion;
}

/** The driver's `ssl`. It and the mode must agree on whether there is TLS. */
export function ownTlsIn(entry: Entry, mode: TlsMode | undefined): ConnectionOptions | false | undefined {
  const [, given] = entry.find('ssl') ?? [];
  if (given === undefined) return undefined;
  const own = typeof given === 'object' ? given : { true: {}, false: false as const }[`${given as string}`];
  if (own === undefined || own === null)
    return entry.refuse('ssl', 'beside the keys of Rails it must be true, false or an object');
  if (mode !== undefined && (own === false) !== (mode === 'disable'))
    entry.refuse('ssl', `it contradicts the mode "${mode}". Keep one of the two`);
  return own;
}

async function contentsOf(path: string): Promise<string> {
  if (!(await stat(path)).isDirectory()) return readFile(path, 'utf8');
  const names = (await readdir(path)).filter((name) => /\.(pem|crt|crl|r?\d+)$/.test(name));
  return (await Promise.all(names.map((name) => readFile(join(path, name), 'utf8')))).join('\n');
}

/**
 * The blocks of a file or a folder, or else the reason why there are none. They come one by one, because Node reads
 * only the first revocation list of a text.
 */
export async function pemBlocksAt(path: string): Promise<string[] | string> {
  try {
    const blocks = (await contentsOf(path)).match(/-----BEGIN [^]+?-----END [^\n]+/g);
    return blocks ?? 'the file that it names is not in PEM format';
  } catch (error) {
    // Not the path, which may be a key that was pasted in its place.
    return `the file that it names cannot be read (${(error as { code: string }).code})`;
  }
}

/**
 * Node's options for a wish, but for the check of the host's name, which each driver has its own way to ask for.
 * As in libpq, an authority that is given is checked in every mode.
 */
export async function tlsOptions(
  entry: Entry,
  { mode, files, folders = {}, settings, own }: TlsWish,
): Promise<ConnectionOptions> {
  const verifies = mode.startsWith('verify') || (files.ca ?? folders.ca) !== undefined;
  const crl = files.crl ?? folders.crl;
  if (crl && !verifies) entry.refuse(crl[0], 'no certificate is checked without an authority');
  const options: ConnectionOptions = { rejectUnauthorized: verifies || own !== undefined, ...settings };
  for (const [part, named] of [...Object.entries(files), ...Object.entries(folders)]) {
    if (!named) continue;
    const blocks = await pemBlocksAt(named[1]);
    if (typeof blocks === 'string') return entry.refuse(named[0], blocks);
    if (part === 'ca' || part === 'crl') options[part] = [options[part] ?? [], blocks].flat();
    else Object.assign(options, { [part]: blocks.join('\n') });
  }
  try {
    if (files.key) createSecureContext(options);
  } catch (error) {
    entry.refuse(
      files.key![0],
      `it does not fit its certificate or its password (${(error as Error).message})`,
    );
  }
  // pg hides the key of options that it has been given before.
  return {
    ...options,
    ...own,
    ...(own?.key && { key: own.key }),
    ...(own?.crl && options.crl && { crl: [own.crl, options.crl].flat() }),
    ...(verifies && { rejectUnauthorized: true }),
  };
}
