import { writeFileSync } from 'node:fs';
import { generate, ROOT } from './files.js';

for (const [path, text] of await generate()) {
  writeFileSync(new URL(path, ROOT), text);
  console.log(path);
}
