// Reads the manual for the checks that run its code.
import fs from 'node:fs';
import path from 'node:path';

const root = path.resolve(import.meta.dirname, '../..');

/** The pages whose code `npm run check:libraries` runs, by the folder of their checks. */
export const PAGES_RUN_IN = {
  'test/integrations/pg-pool/libraries': ['docs/guides/migrating-from-pg-pool.md'],
  'test/recipes': ['docs/guides/getting-started.md', 'docs/guides/recipes.md', 'docs/guides/tenants.md'],
  'test/integrations/mysql2-pool/orms': ['docs/guides/migrating-from-mysql2.md'],
};

/** Each block of code in `page`. `file` is the name that its first line gives it, as in `// db.ts`. */
export function blocksOf(page) {
  const text = fs.readFileSync(path.join(root, page), 'utf8');
  return [...text.matchAll(/^```(\w+)\n([^]*?)^```/gm)].map(([, language, code]) => ({
    language,
    code,
    file: /^(?:\/\/|--) ([\w./-]+\.\w+)\n/.exec(code)?.[1],
  }));
}

/** Saves the page's files in `folder`, as a reader would, with the list of its blocks. Gives the files' paths. */
export function saveFiles(page, folder) {
  const blocks = blocksOf(page);
  const unnamed = blocks.find(({ language, file }) => /^(ts|js|sql)$/.test(language) && !file);
  if (unnamed) throw new Error(`In ${page}, begin this with a comment that names its file:\n${unnamed.code}`);
  const files = [...blocks.filter(({ file }) => file), { file: 'blocks.json', code: JSON.stringify(blocks) }];
  return files.map(({ file, code }) => {
    const target = path.join(folder, file);
    fs.mkdirSync(path.dirname(target), { recursive: true });
    fs.writeFileSync(target, code);
    return target;
  });
}
