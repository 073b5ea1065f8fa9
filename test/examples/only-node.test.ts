import { expect, test } from 'vitest';
import { runScript } from './command.js';

test('with only Node, the demo runs on SQLite, passes its checks and leaves nothing behind', async () => {
  const demo = runScript('demo', { args: ['--seconds', '1'], hasOnlyNode: true });
  expect(await demo.exitCode, demo.output).toBe(0);
  expect(demo.output).toMatch(/embedded SQLite/);
  expect(demo.output).toMatch(/took back [1-9]\d* connections.*refused [1-9]\d* writes/);
  expect(demo.output).toMatch(/ 0 transfers failed/);
  expect(demo.output.match(/^ok /gm)).toHaveLength(3);
  expect(demo.serverFolders()).toEqual([]);
});
