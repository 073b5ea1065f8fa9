import type { StandIn, TransactionStep } from '../../views/index.js';
import { statementsOf, type Dialect, type SqlStatement } from '../../sql/lexer.js';

/** A borrower's SQL that begins, ends or changes a transaction. */
export interface TransactionText {
  readonly sql: string;
  readonly statements: readonly (SqlStatement & { readonly steps: readonly TransactionStep[] })[];
  readonly steps: readonly TransactionStep[];
}

const MODES = String.raw`(?: (?:WORK|TRANSACTION|DEFERRED|IMMEDIATE|EXCLUSIVE|ISOLATION|READ|NOT DEFERRABLE|DEFERRABLE|WITH)\b.*)?`;
const BEGINS = new RegExp(`^(BEGIN|START TRANSACTION)${MODES}$`);
const ENDS =
  /^(COMMIT|END|ROLLBACK|ABORT)(?: WORK| TRANSACTION(?: (?!AND\b)\S+)?)?( AND CHAIN| AND NO CHAIN)?(?: NO)?(?: RELEASE)?$/;
const SETS = /^SET (LOCAL )?TRANSACTION (?!SNAPSHOT)/;
/** Turning it on again commits. */
const SETS_AUTOCOMMIT = /^SET (SESSION |LOCAL |@ @((SESSION|LOCAL) \. )?)?AUTOCOMMIT (: )?= \S+$/;

function stepsOf(words: string, dialect: Dialect): TransactionStep[] {
  const readOnly = / READ (ONLY|WRITE)\b/.test(words) ? words.includes(' READ ONLY') : undefined;
  if (BEGINS.test(words)) return [{ kind: 'begin', readOnly }];
  if (SETS.test(words))
    return [{ kind: dialect === 'mysql' && !words.startsWith('SET LOCAL') ? 'set-next' : 'set', readOnly }];
  if (dialect === 'mysql' && SETS_AUTOCOMMIT.test(words)) return [{ kind: 'set' }];
  const [, verb, chain] = ENDS.exec(words) ?? [];
  if (verb === undefined) return [{ kind: 'other' }];
  const end: TransactionStep = { kind: verb === 'COMMIT' || verb === 'END' ? 'commit' : 'rollback' };
  return chain === ' AND CHAIN' ? [end, { kind: 'begin' }] : [end];
}

/** Most texts are told from these two, without a scan. */
const ONE_PLAIN_STATEMENT = /^\s*(select|insert|update|delete|with)\b[^;]*;?\s*$/i;
const KEYWORD = /\b(begin|commit|end|rollback|abort|transaction|autocommit)\b/i;

export function transactionTextOf(sql: unknown, dialect: Dialect): TransactionText | undefined {
  if (typeof sql !== 'string' || ONE_PLAIN_STATEMENT.test(sql) || !KEYWORD.test(sql)) return undefined;
  const statements = statementsOf(sql, dialect).map((each) => ({
    ...each,
    steps: stepsOf(each.words, dialect),
  }));
  const steps = statements.flatMap((each) => each.steps);
  return steps.some(({ kind }) => kind !== 'other') ? { sql, statements, steps } : undefined;
}

/** The statements that do what a stand-in asks. */
export function sqlFor({ action, savepoint, readOnly }: StandIn): string[] {
  const release = `RELEASE SAVEPOINT ${savepoint}`;
  const statements = {
    savepoint: [`SAVEPOINT ${savepoint}`],
    release: [release],
    rollback: [`ROLLBACK TO SAVEPOINT ${savepoint}`, release],
    keep: [],
    nothing: [],
  }[action];
  return readOnly ? [...statements, 'SET TRANSACTION READ ONLY'] : statements;
}

/** Replaces each statement that is not kept with what `write` gives for its stand-ins, and leaves all else as it is. */
export function rewrite(
  { sql, statements }: TransactionText,
  standIns: readonly StandIn[],
  write: (standIns: StandIn[], index: number) => string,
): string {
  let [rewritten, copied, step] = ['', 0, 0];
  statements.forEach(({ start, end, steps }, index) => {
    const own = standIns.slice(step, (step += steps.length));
    if (own[0]!.action === 'keep') return;
    rewritten += sql.slice(copied, start) + write(own, index);
    copied = end;
  });
  return rewritten + sql.slice(copied);
}
