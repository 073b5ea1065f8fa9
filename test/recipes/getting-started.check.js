// Follows docs/guides/getting-started.md from top to bottom, in an empty folder.
import assert from 'node:assert/strict';
import { execSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { test } from 'node:test';
import { newDatabase, rowsIn } from './setup.js';

test('each command prints what the page says', async (t) => {
  const cwd = fs.mkdtempSync(path.join(tmpdir(), 'leasehold-start-'));
  t.after(() => fs.rmSync(cwd, { recursive: true }));
  fs.cpSync(process.env.TARBALL, path.join(cwd, path.basename(process.env.TARBALL)));
  const DATABASE_URL = await newDatabase('getting_started');
  const env = { ...process.env, DATABASE_URL, npm_config_audit: 'false', npm_config_prefer_offline: 'true' };
  const run = (command) => execSync(`${command} 2>&1`, { cwd, env, encoding: 'utf8' });

  let printed = '';
  for (const { language, code, file } of JSON.parse(fs.readFileSync('getting-started/blocks.json'))) {
    const [command, ...rest] = code.split('\n');
    if (file) fs.writeFileSync(path.join(cwd, file), code);
    else if (language === 'console') assert.equal(run(command.replace('$ ', '')), rest.join('\n'));
    else printed += code.trim().split('\n').map(run).join('');
  }
  assert.match(printed, /\bpass 1\b/);
  const rows = await rowsIn(DATABASE_URL, 'select coins from wallets order by name');
  assert.deepEqual(rows, [{ coins: 65 }, { coins: 35 }]);
});
