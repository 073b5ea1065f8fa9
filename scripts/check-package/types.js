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

/** The drop-ins for mysql2 must pass for its pools, and bring its other types along. */
const MYSQL2_IS_TYPED = `
import type * as own from 'mysql2';
import type * as ownPromised from 'mysql2/promise';
import mysql from 'leasehold/mysql2';
import { createPool as createPromisePool, type PoolConnection, type RowDataPacket } from 'leasehold/mysql2/promise';
const callbacks: mysql.Pool = mysql.createPool({ connectionLimit: 2, leasehold: { checkoutTimeoutMs: 100 } });
const promised = createPromisePool('');
export const standIns: [own.Pool, ownPromised.Pool, own.PoolCluster] = [callbacks, promised, mysql.createPoolCluster()];
export const borrowed: Promise<PoolConnection> = callbacks.promise().getConnection();
export const rows: Promise<mysql.RowDataPacket[]> = promised.transaction(async () => (await promised.query<RowDataPacket[]>(''))[0]);
export const text: string = mysql.format('?', [mysql.Types.LONG + promised.leasehold.stat().busy]);
// @ts-expect-error
void promised.getConnection().then((connection) => connection.noSuchMethod());
// @ts-expect-error
mysql.createPool({ leasehold: { size: 3 } });`;

/** What `module: commonjs` means up to TypeScript 5. */
const OLD_PROJECT = {
  module: 'commonjs',
  moduleResolution: 'node10',
  esModuleInterop: false,
  allowSyntheticDefaultImports: false,
  ignoreDeprecations: '6.0',
};

/** Checks the application's files and our declarations, and leaves other packages' own to their authors. */
export function checkTypes(app, entries, example) {
  const imports = entries.map((entry, index) => `export * as entry${index} from '${entry}';`).join('\n');
  const files = {
    'example.mts': example,
    'entries.mts': imports + PG_IS_TYPED + MYSQL2_IS_TYPED,
    'entries.cts': imports + PG_IS_TYPED + MYSQL2_IS_TYPED,
  };
  for (const [file, text] of Object.entries(files)) fs.writeFileSync(path.join(app, file), text);

  checkProject(app, Object.keys(files), { module: 'nodenext' });
  checkProject(app, ['entries.cts'], { module: 'node16' });
  checkProject(app, ['entries.mts'], { module: 'preserve' });
  checkProject(app, ['entries.cts'], OLD_PROJECT);
}

function checkProject(app, files, settings) {
  const common = { strict: true, target: 'es2022', types: ['node'], skipLibCheck: false };
  const { options } = ts.convertCompilerOptionsFromJson({ ...common, ...settings }, app);
  const host = { ...ts.createCompilerHost(options), getCurrentDirectory: () => app };
  const roots = files.map((file) => path.join(app, file));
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
  if (problems.length > 0)
    throw new Error(`With ${JSON.stringify(settings)}:\n${ts.formatDiagnostics(problems, host)}`);
}
