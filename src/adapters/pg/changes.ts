import type pg from 'pg';
import { activeQuery, preparedTexts, protocolOf } from './driver.js';
import type { Taps } from './taps.js';

/** The tags of commands that leave nothing in a session once their transaction is over. */
const HARMLESS_TAG =
  /^(SELECT|INSERT|UPDATE|DELETE|MERGE|BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|SHOW|COPY|FETCH|MOVE|CLOSE|EXPLAIN|NOTIFY|LOCK|TRUNCATE|SET CONSTRAINTS)\b/;

/** Commands that are harmless too, unless their text matches. */
const HARMLESS_UNLESS = new Map([
  ['SET', /\bset\b(?!\s+(local|transaction|constraints)\s+[a-z_"])/i],
  ['DECLARE CURSOR', /\bhold\b/i],
]);

const PLAIN_ARGUMENT = String.raw`\s*('[^'\\]*'|\$\d+)(::\w+)?\s*`;

/**
 * What changes a session under a harmless tag, or before it fails and gets no tag. The text is not parsed, so a
 * match in a string or a comment counts too: that costs a wipe, where a wrong parse would miss one.
 */
const SUSPECT_TEXT = new RegExp(
  [
    String.raw`set_config(?!\s*\(${PLAIN_ARGUMENT},${PLAIN_ARGUMENT},\s*true\s*\))`,
    'advisory_(un)?lock|pg_settings|pg_temp|(next|set)val|u&"',
    String.raw`\b(create|call|execute)\b`,
    String.raw`\bdo\b(?!\s+(nothing|update)\b)`,
    String.raw`\binto\s*(--|/\*|(local|global|temp|temporary)\b)`,
  ].join('|'),
  'i',
);

/** For `resetSession: 'auto'`: whether the session may differ from the one that `onConnect` left. */
export class Changes {
  readonly #client: pg.Client;
  /** The settings that the server reports whenever they change, now and as `onConnect` left them. */
  readonly #reported = new Map<string, string>();
  #established = new Map<string, string>();
  #hasReports = false;
  #isSuspect = false;
  /** A named query's text is sent only once. */
  readonly #suspectNames = new Set<string | undefined>();
  #mentionedTemp = false;
  /** `onConnect` may have made a temporary table, and any statement may leave rows in it. */
  #hasOwnTables = false;

  /** Takes a client that has yet to connect, so as to hear the settings that it starts with. */
  constructor(client: pg.Client, taps: Taps) {
    this.#client = client;
    const protocol = protocolOf(client);
    taps.around(protocol, 'query', (query) => (text) => {
      this.#judge(text);
      query(text);
    });
    taps.around(protocol, 'parse', (parse) => (message) => {
      if (this.#judge(message.text) && message.name) this.#suspectNames.add(message.name);
      parse(message);
    });
    taps.around(protocol, 'bind', (bind) => (message) => {
      this.#isSuspect ||= this.#suspectNames.has(message?.statement);
      bind(message);
    });
    taps.before(client.connection, 'commandComplete', ({ text }: { text: string }) => {
      this.#isSuspect ||= this.#hasOwnTables || !this.#isHarmless(text);
    });
    taps.before(client.connection, 'parameterStatus', (status: Record<string, string>) => {
      this.#reported.set(status.parameterName!, status.parameterValue!);
      this.#hasReports = true;
    });
  }

  get arePossible(): boolean {
    if (this.#isSuspect) return true;
    // SET LOCAL is reported too, and then the old value again.
    this.#hasReports &&= [...this.#reported].some(([name, value]) => this.#established.get(name) !== value);
    return this.#hasReports;
  }

  /** A wipe is over, and `onConnect` comes next. */
  wiped(): void {
    this.#mentionedTemp = false;
    this.#suspectNames.clear();
  }

  establish(): void {
    this.#established = new Map(this.#reported);
    this.#hasOwnTables = this.#mentionedTemp;
    this.#isSuspect = this.#hasReports = false;
  }

  #judge(text = ''): boolean {
    if (!SUSPECT_TEXT.test(text)) return false;
    this.#mentionedTemp ||= /\b(pg_)?temp(orary)?\b/i.test(text);
    return (this.#isSuspect = true);
  }

  #isHarmless(tag: string): boolean {
    if (HARMLESS_TAG.test(tag)) return true;
    const query = activeQuery(this.#client);
    const text = query?.text ?? preparedTexts(this.#client)[query?.name ?? ''];
    return typeof text === 'string' && HARMLESS_UNLESS.get(tag)?.test(text) === false;
  }
}
