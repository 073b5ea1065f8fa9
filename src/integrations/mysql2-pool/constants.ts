// Older versions of mysql2 lack these, or hide them from `import`, so they are read from its module.
import mysql from 'mysql2';

/** A member of mysql2's module, in the installed version. */
type Member<Name extends string> = typeof mysql extends Record<Name, infer Value> ? Value : undefined;

/** mysql2's own. */
export const Types: Member<'Types'> = mysql.Types;
/** mysql2's own. */
export const Charsets: Member<'Charsets'> = mysql.Charsets;
/** mysql2's own. */
export const CharsetToEncoding: Member<'CharsetToEncoding'> = mysql.CharsetToEncoding;
/** mysql2's own. */
export const TypedParameter: Member<'TypedParameter'> = mysql.TypedParameter;
/** mysql2's own. */
export const expand: Member<'expand'> = mysql.expand;
