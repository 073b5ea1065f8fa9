import type pg from 'pg';
import { activeQuery } from '../driver.js';
import type { Taps } from '../taps.js';
import type { StatementCache } from './cache.js';
import type { Repertoire, Statement } from './repertoire.js';

const CHANGES_SCHEMA = /^(CREATE|ALTER|DROP|IMPORT|GRANT|REVOKE|DO)\b/;
const CHANGES_SESSION = /^(RESET|DEALLOCATE|DISCARD)\b/;
/** By these the server reads a statement's names and literals, once, when it prepares it. */
const READING_SETTINGS =
  /^(search_path|role|session_authorization|TimeZone|DateStyle|IntervalStyle|standard_conforming_strings|client_encoding)$/i;

/**
 * Notices what may outdate prepared statements. A transaction can take a change back, and others see it only after
 * the commit, so nothing prepared is used until the transaction is over, and then all is prepared again.
 */
export class Upheaval {
  reach: 'none' | 'session' | 'schema' = 'none';

  constructor(client: pg.Client, taps: Taps, cache: StatementCache, repertoire: Repertoire) {
    const { connection } = client;
    taps.before(connection, 'commandComplete', ({ text: tag }: { text: string }) => {
      if (tag.startsWith('SELECT')) return;
      if (tag === 'DISCARD ALL' || tag === 'DEALLOCATE ALL') cache.forget();
      else if (CHANGES_SESSION.test(tag)) this.#inSession();
      else if (!CHANGES_SCHEMA.test(tag)) return;
      else if (/^\s*create\s+temp[^;]*;?\s*$/i.test(String(activeQuery(client)?.text))) this.#inSession();
      else this.reach = 'schema';
    });
    taps.before(connection, 'parameterStatus', ({ parameterName }: { parameterName: string }) => {
      if (READING_SETTINGS.test(parameterName)) this.#inSession();
    });
    taps.before(connection, 'readyForQuery', ({ status }: { status: string }) => {
      if (this.reach === 'none' || status !== 'I') return;
      if (this.reach === 'schema') repertoire.schemaChanged();
      cache.dropAll();
      this.reach = 'none';
    });
  }

  /** A statement is about to be sent. */
  consider({ changesNames, setsConfig }: Statement, values: unknown): void {
    const namesSetting = (value: unknown): boolean =>
      typeof value === 'string' && READING_SETTINGS.test(value);
    if (changesNames || (setsConfig && Array.isArray(values) && values.some(namesSetting))) this.#inSession();
  }

  #inSession(): void {
    if (this.reach === 'none') this.reach = 'session';
  }
}
