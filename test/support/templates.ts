// Making a server's data folder takes seconds, and copying one takes a tenth of that.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Vitest calls this before a run, and what it gives after it. */
export function setup(): () => void {
  const store = (process.env.LEASEHOLD_TEMPLATES = fs.mkdtempSync(join(tmpdir(), 'leasehold-templates-')));
  return () => fs.rmSync(store, { recursive: true, force: true });
}

function copyInto(folder: string, template: string): void {
  const { uid, gid } = fs.statSync(folder);
  fs.cpSync(template, folder, { recursive: true });
  for (const name of fs.readdirSync(folder, { recursive: true, encoding: 'utf8' }))
    fs.chownSync(join(folder, name), uid, gid);
}

/** Has `make` fill a new server's folder, or copies what it made for an earlier one of this run. */
export async function fillFolder(folder: string, kind: string, make: () => Promise<unknown>): Promise<void> {
  const store = process.env.LEASEHOLD_TEMPLATES;
  if (!store) return void (await make());
  const template = join(store, kind);
  if (fs.existsSync(template)) return copyInto(folder, template);
  await make();
  const draft = fs.mkdtempSync(template);
  fs.cpSync(folder, draft, { recursive: true });
  // It appears whole or not at all, and another worker may have been quicker.
  await fs.promises.rename(draft, template).catch(() => {});
}
