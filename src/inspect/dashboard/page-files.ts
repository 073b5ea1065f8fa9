import { readdirSync, readFileSync } from 'node:fs';

const folder = new URL('page/', import.meta.url);

/** The text of each file of the page, by its name. The build replaces this module with the value. */
export const PAGE: Readonly<Record<string, string>> = Object.fromEntries(
  readdirSync(folder)
    .filter((name) => name !== 'tsconfig.json')
    .map((name) => [name, readFileSync(new URL(name, folder), 'utf8')]),
);
