import { RecentTexts } from '../../sql/recent-texts.js';
import { statementsOf } from '../../sql/lexer.js';
import { writeInSql } from '../../sql/writes.js';
import { words } from '../../adapters/shared/config/spelling.js';

/** The time that a statement may take on average, beyond the round trip. */
const QUICK_MS = 10;
const RUNS_TO_KNOW = 3;
/** The weight of the latest run in the average. */
const WEIGHT = 1 / 8;

/**
 * What may stand before a bracket: keywords, types, and the server's functions that only compute. Any other
 * function may write, lock, wait or change the session, and its answer would not show it.
 */
const HARMLESS_BEFORE_BRACKET = new Set(
  words(`ALL AND ANY ARRAY AS BETWEEN BY CASE CAST CUBE DISTINCT ELSE EXCEPT EXISTS FILTER FROM GROUP HAVING ILIKE IN
    INTERSECT IS JOIN LATERAL LIKE LIMIT MATERIALIZED NOT OFFSET ON OR OVER ROLLUP ROW SELECT SETS SOME THEN UNION USING
    VALUES WHEN WHERE ZONE BIT CHAR CHARACTER DATE DECIMAL INTERVAL NUMERIC TIME TIMESTAMP TIMESTAMPTZ VARCHAR VARYING
    COALESCE GREATEST LEAST NULLIF AVG BOOL_AND BOOL_OR COUNT EVERY MAX MIN STRING_AGG SUM DENSE_RANK FIRST_VALUE LAG
    LAST_VALUE LEAD NTILE RANK ROW_NUMBER ABS CEIL CEILING DIV EXP FLOOR LN LOG MOD POWER RANDOM ROUND SIGN SQRT TRUNC
    BTRIM CHAR_LENGTH CHR CONCAT CONCAT_WS DECODE ENCODE FORMAT INITCAP LEFT LENGTH LOWER LPAD LTRIM MD5 OCTET_LENGTH
    POSITION REGEXP_MATCH REGEXP_REPLACE REPEAT REPLACE REVERSE RIGHT RPAD RTRIM SPLIT_PART STARTS_WITH STRPOS SUBSTR
    SUBSTRING TRIM UPPER AGE CLOCK_TIMESTAMP DATE_PART DATE_TRUNC EXTRACT MAKE_INTERVAL NOW STATEMENT_TIMESTAMP TIMEZONE
    TO_CHAR TO_DATE TO_TIMESTAMP ARRAY_AGG ARRAY_LENGTH ARRAY_POSITION ARRAY_REMOVE ARRAY_TO_JSON ARRAY_TO_STRING
    CARDINALITY GENERATE_SERIES STRING_TO_ARRAY UNNEST ROW_TO_JSON TO_JSON TO_JSONB PLAINTO_TSQUERY TO_TSQUERY TO_TSVECTOR
    TS_RANK WEBSEARCH_TO_TSQUERY CURRENT_DATABASE CURRENT_SCHEMA CURRENT_SETTING PG_BACKEND_PID PG_TYPEOF VERSION`),
);
const JSON_FUNCTION =
  /^JSONB?_(AGG|ARRAY_(ELEMENTS(_TEXT)?|LENGTH)|BUILD_(ARRAY|OBJECT)|EACH(_TEXT)?|EXTRACT_PATH(_TEXT)?|OBJECT_(AGG|KEYS)|STRIP_NULLS|TYPEOF)$/;

/** `AS t (a, b)` names columns. */
const CALL = /(?<!\bAS )(?<=^| )(\S+ \. )?([A-Z_"\u0080-\uffff]\S*) \(/g;
const LOCKS_ROWS = /\bFOR (UPDATE|SHARE|NO KEY|KEY SHARE)\b/;

function isPureRead(text: string): boolean {
  const [first, ...others] = statementsOf(text, 'postgres');
  if (first === undefined || others.length > 0 || writeInSql(text, 'postgres')) return false;
  if (!/^(\( )*(SELECT|WITH|VALUES|TABLE)\b/.test(first.words) || LOCKS_ROWS.test(first.words)) return false;
  return [...first.words.matchAll(CALL)].every(
    ([, schema = 'PG_CATALOG . ', name]) =>
      schema === 'PG_CATALOG . ' && (HARMLESS_BEFORE_BRACKET.has(name!) || JSON_FUNCTION.test(name!)),
  );
}

/** What has been seen of one text. */
export class Habit {
  readonly #text: string;
  #runs = 0;
  #averageMs = 0;
  /** Found out only for a text that repeats. */
  #isPure: boolean | undefined = undefined;

  constructor(text: string) {
    this.#text = text;
  }

  get isQuickRead(): boolean {
    return (
      this.#runs >= RUNS_TO_KNOW && this.#averageMs < QUICK_MS && (this.#isPure ??= isPureRead(this.#text))
    );
  }

  took(ms: number): void {
    this.#averageMs += (ms - this.#averageMs) * Math.max(WEIGHT, 1 / ++this.#runs);
  }

  /** Others had to be taken from behind it. */
  stalled(): void {
    this.#runs = 0;
  }
}

export const newHabits = (): RecentTexts<Habit> => new RecentTexts(2000, (text) => new Habit(text));
