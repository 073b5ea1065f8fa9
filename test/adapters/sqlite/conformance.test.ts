import { describe } from 'vitest';
import { sqliteActs } from '../acts/sqlite.js';
import { conformance } from '../conformance/index.js';
import { sqliteDrivers } from '../databases/sqlite.js';

for (const kind of sqliteDrivers) {
  describe.runIf(kind.Database)(`sqliteAdapter with ${kind.name}`, () => conformance(kind, sqliteActs));
}
