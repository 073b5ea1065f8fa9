const QUOTED_OR_COMMENT = /'[^']*'|"[^"]*"|`[^`]*`|\[[^\]]*\]|--[^\n]*|\/\*[^]*?(?:\*\/|$)/g;

/** A false match is the safe mistake, so quotes and comments are read too. A pragma without a value only reads. */
export function mayChangeSession(sql: string): boolean {
  if (/\b(attach|detach|temp|temporary|load_extension)\b/i.test(sql)) return true;
  const pragmaAt = sql.search(/\bpragma\b/i);
  return pragmaAt !== -1 && /[=(]/.test(sql.slice(pragmaAt));
}

/** The statements in some SQL that end a transaction, in order. */
export function endsIn(sql: string): ('commit' | 'rollback')[] {
  if (!/\b(commit|end|rollback)\b/i.test(sql)) return [];
  const statements = sql
    .replace(QUOTED_OR_COMMENT, ' ')
    .replace(/\bcreate\s+(temp\w*\s+)?trigger\b[^]*?;\s*end\b/gi, '')
    .split(';');
  return statements.flatMap((statement) => {
    if (/^\s*(commit|end)\b/i.test(statement)) return 'commit';
    return /^\s*rollback\b(?![^]*\bto\b)/i.test(statement) ? 'rollback' : [];
  });
}

/** Releasing the outermost savepoint commits too. */
export function mayCommit(sql: string): boolean {
  return /^\s*(commit|end|release)\b/i.test(sql.replace(QUOTED_OR_COMMENT, ' '));
}
