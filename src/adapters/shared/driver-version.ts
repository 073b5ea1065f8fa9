import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/**
 * Such as `redis 6.4.0`, for an error's message, or undefined if the program has no such package. It is looked for
 * from where the program runs, as a bundle has no place of its own, and some packages do not export their manifest.
 */
export function installedVersion(name: string): string | undefined {
  const { resolve } = process
    .getBuiltinModule('node:module')
    .createRequire(join(process.cwd(), 'package.json'));
  const manifest = resolve
    .paths(name)
    ?.map((folder) => join(folder, name, 'package.json'))
    .find(existsSync);
  return manifest && `${name} ${(JSON.parse(readFileSync(manifest, 'utf8')) as { version: string }).version}`;
}
