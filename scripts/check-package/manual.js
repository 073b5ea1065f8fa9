import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';

const LINK = /(?:\]\(|\bsrc(?:set)?=")(?![a-z]+:)([^)"#\s]*)(?:#([^)"\s]+))?/g;

const proseOf = (page) => fs.readFileSync(page, 'utf8').replace(/^ *```[^]*?^ *```/gm, '');
const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

/** Follows every link and picture from the installed README, and from the pages that it leads to. */
export function checkManual(app) {
  const pages = new Set([path.join(app, 'node_modules/leasehold/README.md')]);
  const missing = [];
  for (const page of pages) {
    for (const [, link, anchor] of proseOf(page).matchAll(LINK)) {
      const target = link ? path.resolve(page, '..', link) : page;
      if (!fs.existsSync(target) || (anchor && !anchorsOf(target).includes(anchor)))
        missing.push(`${link}#${anchor ?? ''} in ${path.basename(page)}`);
      else if (target.endsWith('.md')) pages.add(target);
    }
  }
  assert.ok(pages.size > 1);
  assert.deepEqual(
    missing,
    [],
    `Mend these links, or add their files to "files" in package.json:\n${missing.join('\n')}`,
  );
}
