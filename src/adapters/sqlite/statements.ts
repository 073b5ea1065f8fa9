import { effectOfPragma } from '../../sql/pragmas.js';
import { firstWords, SqlReader } from '../../sql/reader.js';
import { writeInSql } from '../../sql/writes.js';
import { transactionTextOf, type TransactionText } from '../shared/sql-transactions.js';

/** What a text may do to its session, from least to most. Whether it changed the `schema` can be asked afterwards. */
const REACHES = ['nothing', 'rows', 'schema', 'session'] as const;
export type Reach = (typeof REACHES)[number];

const READS = ['SELECT', 'VALUES', 'BEGIN', 'COMMIT', 'END', 'ROLLBACK', 'SAVEPOINT', 'RELEASE'];
const WRITES = ['INSERT', 'UPDATE', 'DELETE', 'REPLACE', 'WITH'];

function reachAt(reader: SqlReader): Reach {
  // A pragma acts as it is compiled, and so even if it is only explained.
  while (reader.isAny(['EXPLAIN', 'QUERY', 'PLAN'])) reader.next();
  if (reader.take('PRAGMA')) return effectOfPragma(reader) === 'read' ? 'nothing' : 'session';
  const reach = reader.isAny(READS) ? 'nothing' : reader.isAny(WRITES) ? 'rows' : 'schema';
  while (reader.next()) {
    if (reader.kind === 'name' ? reader.unquoted === 'LOAD_EXTENSION' : reader.is('LOAD_EXTENSION'))
      return 'session';
  }
  return reach;
}

/** A text that is run, with what has been read from it. Each question is answered once, when it is first asked. */
export class Sql {
  /** Empty if the driver does not tell it. */
  readonly text: string;
  readonly #isPrepared: boolean;
  #write: string | null | undefined;
  #transaction: TransactionText | null | undefined;
  #reach: Reach | undefined;

  /** Of a text that is prepared, only the first statement runs. */
  constructor(text: string, isPrepared: boolean) {
    this.text = text;
    this.#isPrepared = isPrepared;
  }

  /** For a statement whose text cannot be had. Only one that gives rows passes for a read. */
  static unknown(givesRows: boolean): Sql {
    const sql = new Sql('', true);
    sql.#write = givesRows ? null : 'statement';
    sql.#reach = 'schema';
    return sql;
  }

  get write(): string | undefined {
    if (this.#write === undefined) this.#write = writeInSql(this.text, 'sqlite') ?? null;
    return this.#write ?? undefined;
  }

  get transaction(): TransactionText | undefined {
    if (this.#transaction === undefined) {
      let read = transactionTextOf(this.text, 'sqlite');
      if (read && this.#isPrepared)
        read = transactionTextOf(this.text.slice(0, read.statements[0]!.end), 'sqlite');
      this.#transaction = read ?? null;
    }
    return this.#transaction ?? undefined;
  }

  /** Its statements that end a transaction, in order. */
  get ends(): ('commit' | 'rollback')[] {
    return (
      this.transaction?.steps
        .map(({ kind }) => kind)
        .filter((kind) => kind === 'commit' || kind === 'rollback') ?? []
    );
  }

  /** Releasing the outermost savepoint commits too. */
  get mayCommit(): boolean {
    const [verb] = firstWords(this.text, 'sqlite', 1);
    return verb === undefined || ['COMMIT', 'END', 'RELEASE'].includes(verb);
  }

  get reach(): Reach {
    if (this.#reach === undefined) {
      let most = 0;
      for (const reader = new SqlReader(this.text, 'sqlite'); reader.nextStatement();)
        most = Math.max(most, REACHES.indexOf(reachAt(reader)));
      this.#reach = REACHES[most]!;
    }
    return this.#reach;
  }
}
