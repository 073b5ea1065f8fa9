// The classes of characters that the lexer tells apart, by their UTF-16 codes. Past the end a code is NaN, which is in none.

export const isDigit = (code: number): boolean => code >= 48 && code <= 57;

/** To all three servers, whatever is not ASCII is a letter, even a no-break space. */
export const isLetter = (code: number): boolean =>
  (code >= 97 && code <= 122) || (code >= 65 && code <= 90) || code === 95 || code >= 128;

export const isLetterOrDigit = (code: number): boolean => isLetter(code) || isDigit(code);

/** What a word goes on with: `$` too. */
export const isInWord = (code: number): boolean => isLetterOrDigit(code) || code === 36;

export const isBlank = (code: number): boolean => code === 32 || (code >= 9 && code <= 13);

/** Only ASCII has capitals in a keyword. */
export const toCapital = (code: number): number => (code >= 97 && code <= 122 ? code - 32 : code);

const isInDecimal = (code: number): boolean => isDigit(code) || code === 95;
const isInHex = (code: number): boolean =>
  isInDecimal(code) || (toCapital(code) >= 65 && toCapital(code) <= 70);

export function endOfRun(sql: string, from: number, isInRun: (code: number) => boolean): number {
  let at = from;
  while (at < sql.length && isInRun(sql.charCodeAt(at))) at++;
  return at;
}

/** Letters that follow are not part of it: to some servers `1into` is a number and a keyword. */
export function endOfNumber(sql: string, start: number): number {
  if (sql[start] === '0' && 'xXbBoO'.includes(sql[start + 1] ?? ' ') && isInHex(sql.charCodeAt(start + 2)))
    return endOfRun(sql, start + 2, isInHex);
  let at = endOfRun(sql, start, isInDecimal);
  if (sql[at] === '.') at = endOfRun(sql, at + 1, isInDecimal);
  if (sql[at] !== 'e' && sql[at] !== 'E') return at;
  const digits = sql[at + 1] === '+' || sql[at + 1] === '-' ? at + 2 : at + 1;
  return isDigit(sql.charCodeAt(digits)) ? endOfRun(sql, digits, isInDecimal) : at;
}
