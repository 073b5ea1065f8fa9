// `npm run test:mutants` is too slow for CI, so nothing else would notice a patch that has gone stale.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { machineFaults } from '../../scripts/mutants/machine-faults.js';
import { runtimeFaults } from '../../scripts/mutants/runtime-faults.js';

const byFile = [machineFaults, runtimeFaults].flatMap(Object.entries);

test.each(byFile)('each fault for %s has one place there', (file, patches) => {
  const source = readFileSync(new URL(`../../${file}`, import.meta.url), 'utf8');
  expect(patches.filter(([, text]) => source.split(text).length !== 2)).toEqual([]);
});
