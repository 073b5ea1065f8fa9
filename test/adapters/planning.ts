import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, vi } from 'vitest';
import { sourceResolver } from '../../src/adapters/shared/config/source.js';
import { collectWarnings } from '../rails/support.js';

export { warnings } from '../rails/support.js';

/** What the driver would be given for this source. Nothing is dialled. */
export const planner = (dialect) => async (source) =>
  sourceResolver(dialect, () => source)(new AbortController().signal);

export const pem = (name) => `-----BEGIN TEST-----\n${name}\n-----END TEST-----`;

/** Gives each test an empty home and none of libpq's variables, and gives the function that writes a file there. */
export function useBareAccount() {
  let home;
  collectWarnings();
  beforeEach(() => {
    home = mkdtempSync(join(tmpdir(), 'leasehold-home-'));
    for (const name of Object.keys(process.env)) if (name.startsWith('PG')) vi.stubEnv(name, undefined);
    stubEnv({ HOME: home, USERPROFILE: home });
  });
  afterEach(() => (vi.unstubAllEnvs(), rmSync(home, { recursive: true })));
  return (name, text = pem(name)) => {
    const path = join(home, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
    return path;
  };
}

export function stubEnv(variables) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
}
