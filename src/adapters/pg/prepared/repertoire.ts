import { RecentTexts } from '../../../sql/recent-texts.js';
import { BEFORE_FIRST_WORD, isSameWhenExtended } from '../plain-query.js';

/** The server does not tell of every change that concerns a statement, such as a new table that hides another. */
const EPOCH_MS = 60_000;

const PLANNED = new RegExp(
  String.raw`${BEFORE_FIRST_WORD}(select|insert|update|delete|merge|with|values|table)\b`,
  'i',
);
/** The server reads these literals when it prepares, and would give that moment for ever. */
const MOMENT = /['${[(,"]\s*(now|today|tomorrow|yesterday)\b(?!\s*\()/i;
/** What may change the meaning of a name, or the right to use a schema. */
const CHANGES_NAMES =
  /search_path|\bset\s+((local|session)\s+)*(schema|role|authorization)\b(?!\s*=)|^\s*set\s+((local|session)\s+)?role\b|\b(create|into)\s+((global|local)\s+)?temp|set_config\s*\(\s*'role'/i;

/** What the pool knows of one text. */
export interface Statement {
  readonly isPreparable: boolean;
  readonly needsValues: boolean;
  readonly changesNames: boolean;
  /** Its values may name the setting that it changes. */
  readonly setsConfig: boolean;
  wasSeen: boolean;
  /** It has cost a transaction once, and is not given the chance again. */
  isUnfitForTransactions: boolean;
}

function learn(text: string): Statement {
  return {
    isPreparable: PLANNED.test(text) && !MOMENT.test(text),
    needsValues: !isSameWhenExtended(text),
    changesNames: CHANGES_NAMES.test(text),
    setsConfig: /set_config/i.test(text),
    wasSeen: false,
    isUnfitForTransactions: false,
  };
}

/** A stretch of time in which no schema is known to have changed. No statement stays prepared beyond it. */
export interface Epoch {
  readonly began: number;
  /** The same in each process for as long as none of them notices a change. */
  readonly label: string;
}

/** What the connections of one adapter share: which texts repeat, and when all must be prepared again. */
export class Repertoire {
  readonly max: number;
  readonly statements: RecentTexts<Statement>;
  #epoch: Epoch | undefined = undefined;
  #hasChanged = false;
  #hasWarned = false;

  constructor(max: number) {
    this.max = max;
    this.statements = new RecentTexts(Math.max(1000, 4 * max), learn);
  }

  get epoch(): Epoch {
    const now = Date.now();
    if (this.#epoch !== undefined && Math.abs(now - this.#epoch.began) < EPOCH_MS) return this.#epoch;
    const label = this.#hasChanged ? Math.random().toString(36) : String(Math.floor(now / EPOCH_MS));
    this.#hasChanged = false;
    return (this.#epoch = { began: now, label });
  }

  schemaChanged(): void {
    this.#epoch = undefined;
    this.#hasChanged = true;
  }

  warnOfPooler(): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    process.emitWarning(
      'preparedStatements is turned off, because the server is behind a pooler that does not keep track of ' +
        'prepared statements. PgBouncer does from version 1.21, with max_prepared_statements above 0.',
      { type: 'LeaseholdWarning', code: 'LEASEHOLD_PREPARED_STATEMENTS' },
    );
  }
}
