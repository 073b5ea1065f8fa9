import fs from 'node:fs';
import path from 'node:path';
import ts from 'typescript';

/** Were pg's types missing, the connection would be `any`, and the expected error would not come. */
const PG_IS_TYPED = `
import { createPool } from 'leasehold';
import { pgAdapter, Pool } from 'leasehold/pg';
// @ts-expect-error
void createPool({ adapter: pgAdapter() }).withConnection((db) => db.noSuchMethod());
// @ts-expect-error
void new Pool().connect().then((client) => client.noSuchMethod());`;

/** Checks the application's files and our declarations, and leaves other packages' own to their authors. */
export function checkTypes(app, entries, example) {
  const imports = entries.map((entry, index) => `export * as entry${index} from '${entry}';`).join('\n');
  const files = {
    'example.mts': example,
    'entries.mts': imports + PG_IS_TYPED,
    'entries.cts': imports + PG_IS_TYPED,
  };
  for (const [file, text] of Object.entries(files)) fs.writeFileSync(path.join(app, file), text);

  const settings = {
    strict: true,
    target: 'es2022',
    module: 'nodenext',
    types: ['node'],
    skipLibCheck: false,
  };
  const { options } = ts.convertCompilerOptionsFromJson(settings, app);
  const host = { ...ts.createCompilerHost(options), getCurrentDirectory: () => app };
  const roots = Object.keys(files).map((file) => path.join(app, file));
  const program = ts.createProgram(roots, options, host);
  const ours = program
    .getSourceFiles()
    .filter(({ fileName }) => !/node_modules\/(?!leasehold\/)/.test(fileName));
  const problems = [
    ...program.getOptionsDiagnostics(),
    ...ours.flatMap((file) => [
      ...program.getSyntacticDiagnostics(file),
      ...program.getSemanticDiagnostics(file),
    ]),
  ];
  if (problems.length > 0) throw new Error(ts.formatDiagnostics(problems, host));
}
