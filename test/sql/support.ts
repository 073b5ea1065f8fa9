import { SqlReader } from '../../src/sql/reader.js';

export const seeded = (runs) => ({
  seed: Number(process.env.SEED || 1),
  numRuns: Number(process.env.RUNS || runs),
});

export function statementsOf(sql, dialect, escapes?) {
  const statements = [];
  for (const reader = new SqlReader(sql, dialect, escapes); reader.nextStatement();)
    statements.push(sql.slice(reader.statementStart, reader.finishStatement()));
  return statements;
}
