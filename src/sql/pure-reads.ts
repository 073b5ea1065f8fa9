import { SqlReader, type Escapes } from './reader.js';
import { writeInSql } from './writes.js';

/** Keywords, types and functions that both servers have. */
const COMMON = `ALL AND ANY AS BETWEEN BY CASE CAST DISTINCT ELSE EXCEPT EXISTS FROM GROUP HAVING IN INTERSECT IS JOIN
  LATERAL LIKE LIMIT NOT OFFSET ON OR OVER ROW SELECT SOME THEN UNION USING VALUES WHEN WHERE BIT CHAR CHARACTER DATE
  DECIMAL INTERVAL NUMERIC TIME TIMESTAMP VARCHAR COALESCE GREATEST LEAST NULLIF AVG COUNT MAX MIN SUM DENSE_RANK
  FIRST_VALUE LAG LAST_VALUE LEAD NTILE RANK ROW_NUMBER ABS CEIL CEILING DIV EXP FLOOR LN LOG MOD POWER ROUND SIGN SQRT
  CHAR_LENGTH CONCAT CONCAT_WS FORMAT LEFT LENGTH LOWER LPAD LTRIM MD5 OCTET_LENGTH POSITION REGEXP_REPLACE REPEAT
  REPLACE REVERSE RIGHT RPAD RTRIM SUBSTR SUBSTRING TRIM UPPER EXTRACT NOW VERSION`;

const JSON_FUNCTIONS =
  `AGG ARRAY_ELEMENTS ARRAY_ELEMENTS_TEXT ARRAY_LENGTH BUILD_ARRAY BUILD_OBJECT EACH EACH_TEXT
  EXTRACT_PATH EXTRACT_PATH_TEXT OBJECT_AGG OBJECT_KEYS STRIP_NULLS TYPEOF`.replace(
    /\w+/g,
    'JSON_$& JSONB_$&',
  );

const setOf = (words: string): ReadonlySet<string> => new Set(words.split(/\s+/));

/**
 * What may stand before a bracket: keywords, types, and the server's functions that only compute. Any other
 * function may write, lock, wait or change the session, and its answer would not show it.
 */
const HARMLESS_BEFORE_BRACKET = {
  postgres:
    setOf(`${COMMON} ${JSON_FUNCTIONS} ARRAY CUBE FILTER ILIKE MATERIALIZED ROLLUP SETS ZONE TIMESTAMPTZ VARYING
    BOOL_AND BOOL_OR EVERY STRING_AGG RANDOM TRUNC BTRIM CHR DECODE ENCODE INITCAP REGEXP_MATCH SPLIT_PART STARTS_WITH
    STRPOS AGE CLOCK_TIMESTAMP DATE_PART DATE_TRUNC MAKE_INTERVAL STATEMENT_TIMESTAMP TIMEZONE TO_CHAR TO_DATE
    TO_TIMESTAMP ARRAY_AGG ARRAY_LENGTH ARRAY_POSITION ARRAY_REMOVE ARRAY_TO_JSON ARRAY_TO_STRING CARDINALITY
    GENERATE_SERIES STRING_TO_ARRAY UNNEST ROW_TO_JSON TO_JSON TO_JSONB PLAINTO_TSQUERY TO_TSQUERY TO_TSVECTOR TS_RANK
    WEBSEARCH_TO_TSQUERY CURRENT_DATABASE CURRENT_SCHEMA CURRENT_SETTING PG_BACKEND_PID PG_TYPEOF`),
  mysql:
    setOf(`${COMMON} AGAINST BINARY CONVERT DATETIME INDEX MATCH IF IFNULL ISNULL GROUP_CONCAT RAND TRUNCATE FIELD
    FIND_IN_SET HEX INSTR LOCATE SUBSTRING_INDEX UNHEX CURDATE DATE_ADD DATE_FORMAT DATE_SUB DATEDIFF DAY FROM_UNIXTIME
    MONTH TIMESTAMPDIFF UNIX_TIMESTAMP UTC_TIMESTAMP YEAR JSON_ARRAY JSON_ARRAYAGG JSON_CONTAINS JSON_EXTRACT
    JSON_LENGTH JSON_OBJECT JSON_OBJECTAGG JSON_UNQUOTE JSON_VALUE CONNECTION_ID DATABASE FOUND_ROWS ROW_COUNT`),
};

/** After FOR, these lock rows. */
const LOCKS = ['UPDATE', 'SHARE', 'NO', 'KEY'];

/** `before` and `schema` are the two words in front of the name. */
export function isHarmlessCall(
  name: string,
  before: string,
  schema: string,
  dialect: 'postgres' | 'mysql',
): boolean {
  // `AS t (a, b)` names columns.
  if (before === 'AS') return true;
  return (before !== '.' || schema === 'PG_CATALOG') && HARMLESS_BEFORE_BRACKET[dialect].has(name);
}

/** `:=` and INTO set a variable, LOCK IN SHARE MODE locks, and NEXT VALUE FOR or NEXTVAL moves a sequence on. */
function hasMysqlEffect(last: string, reader: SqlReader): boolean {
  if ((last === ':' && reader.is('=')) || (last === 'NEXT' && reader.is('VALUE'))) return true;
  return reader.isAny(['INTO', 'LOCK', 'NEXTVAL']);
}

/** Whether a text is one query that takes no row locks, sets no variable, and calls only functions known to compute. */
export function isPureRead(sql: string, dialect: 'postgres' | 'mysql', escapes?: Escapes): boolean {
  const reader = new SqlReader(sql, dialect, escapes);
  if (!reader.nextStatement()) return false;
  while (reader.take('('));
  if (!reader.isAny(['SELECT', 'WITH', 'VALUES', 'TABLE'])) return false;
  let [last, second, third, wasName] = ['', '', '', false];
  do {
    if (reader.is('(') && wasName && !isHarmlessCall(last, second, third, dialect)) return false;
    if (last === 'FOR' && reader.isAny(LOCKS)) return false;
    if (dialect === 'mysql' && hasMysqlEffect(last, reader)) return false;
    third = second;
    second = last;
    last = reader.word;
    wasName = reader.kind === 'word' || reader.kind === 'name';
  } while (reader.next());
  const isUnderstood = !reader.isUnclosed && (escapes !== undefined || !reader.isAmbiguous);
  return isUnderstood && !reader.nextStatement() && writeInSql(sql, dialect, escapes) === undefined;
}
