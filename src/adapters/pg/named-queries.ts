import type pg from 'pg';
import { activeQuery, forgetPrepared, preparedTexts, protocolOf } from './driver.js';
import type { Taps } from './taps.js';

/** A changed result type, and a statement that is gone. What did that to one will have done it to others. */
const CONCERNS_ALL = new Set<unknown>(['0A000', '26000']);
/** A violated constraint, a deadlock or a cancel says nothing against the statement. */
const CONCERNS_NONE = /^(23|40|57)/;

/**
 * pg prepares a named query once for each connection, and trusts it from then on. This has a statement prepared
 * again, at its next use and at no extra round trip, when the server may have dropped it or it may be outdated.
 */
export function keepNamedQueriesFresh(client: pg.Client, taps: Taps): void {
  const protocol = protocolOf(client);
  /** The texts of statements that pg has been made to forget, and that the server may still have. */
  const doubted = new Map<string, string | undefined>();
  let unsendable: string | undefined;

  function doubt(names: string[]): void {
    for (const name of names) doubted.set(name, forgetPrepared(client, name) ?? doubted.get(name));
  }
  const allNames = (): string[] => Object.keys(preparedTexts(client));

  taps.around(protocol, 'parse', (parse) => (message) => {
    const { name } = message;
    if (!name || !doubted.has(name)) return parse(message);
    protocol.close({ type: 'S', name });
    // A query may give the name alone, once it has been prepared.
    const text = message.text ?? doubted.get(name);
    const query = activeQuery(client);
    if (query?.name === name) query.text ??= text;
    parse({ ...message, text });
  });

  // When a value cannot be sent, pg closes the statement, and goes on believing that it is prepared.
  taps.around(protocol, 'bind', (bind) => (message) => {
    unsendable = message?.statement;
    bind(message);
    unsendable = undefined;
  });
  taps.around(protocol, 'close', (close) => (message) => {
    if (!unsendable || message.type !== 'S' || message.name !== unsendable) close(message);
    unsendable = undefined;
  });

  taps.before(client.connection, 'errorMessage', ({ code }: pg.DatabaseError) => {
    const name = activeQuery(client)?.name;
    if (name && !CONCERNS_NONE.test(String(code)))
      doubt(CONCERNS_ALL.has(code) ? [name, ...allNames()] : [name]);
  });
  taps.before(client.connection, 'commandComplete', ({ text }: { text: string }) => {
    if (text === 'DEALLOCATE') doubt(allNames());
    else if (text === 'DEALLOCATE ALL' || text === 'DISCARD ALL') {
      for (const name of allNames()) forgetPrepared(client, name);
      doubted.clear();
    }
  });
}
