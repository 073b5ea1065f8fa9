import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';

const LINK = /(?:\]\(|\bsrc(?:set)?=")(?![a-z]+:|#)([^)"#\s]+)/g;

/** Follows every link and picture from the installed README, and from the pages that it leads to. */
export function checkManual(app) {
  const pages = new Set([path.join(app, 'node_modules/leasehold/README.md')]);
  const missing = [];
  for (const page of pages) {
    const prose = fs.readFileSync(page, 'utf8').replace(/^ *```[^]*?^ *```/gm, '');
    for (const [, link] of prose.matchAll(LINK)) {
      const target = path.resolve(page, '..', link);
      if (!fs.existsSync(target)) missing.push(`${link} in ${path.basename(page)}`);
      else if (target.endsWith('.md')) pages.add(target);
    }
  }
  assert.ok(pages.size > 1);
  assert.deepEqual(missing, [], `Add these to "files" in package.json:\n${missing.join('\n')}`);
}
