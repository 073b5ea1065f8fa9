import type pg from 'pg';
import {
  isPipelined,
  preparedTexts,
  protocolOf,
  queuedQueries,
  sendQueued,
  socketOf,
  type DriverQuery,
} from './driver.js';
import {
  BEFORE_FIRST_WORD,
  isPlain,
  isSameWhenExtended,
  queryClassOf,
  type PlainQuery,
} from './plain-query.js';

export interface LeadInStatement {
  readonly text: string;
  /** It drops prepared statements, and an older server undoes it if the query that it went with fails. */
  readonly isWipe?: boolean;
  failed(): void;
}

/** Not COPY, which changes the protocol's state, and no ROLLBACK, whose transaction would never be seen open. */
const CAN_FOLLOW = new RegExp(
  String.raw`${BEFORE_FIRST_WORD}(select|insert|update|delete|merge|with|values|table|set|show|lock|savepoint|listen|notify|call|create|alter|drop|truncate)\b`,
  'i',
);

const ownQueries = new WeakSet<DriverQuery>();

/**
 * A statement of the pool's that must run before the next query, and saves a round trip by going with it. No Sync
 * stands between the two, so the server skips the query if the statement fails. A query that cannot be sent that
 * way waits for the statement's answer. Either way no query runs until the statement has succeeded.
 */
export class LeadIn {
  /** It has yet to go out, or has failed. */
  due: LeadInStatement | undefined = undefined;
  readonly #client: pg.Client;
  /** It is in the request under way. */
  #sent: { readonly statement: LeadInStatement; hasRun: boolean } | undefined = undefined;

  constructor(client: pg.Client) {
    this.#client = client;
  }

  /** pg's pipeline has sent later queries by the time that an answer comes. */
  get isPossible(): boolean {
    return !isPipelined(this.#client);
  }

  /** What the server says now is about the statement, and not yet about the query that it went with. */
  get isAhead(): boolean {
    return this.#sent?.hasRun === false;
  }

  /** Gives whether it was still due, so that the server has nothing to undo. */
  withdraw(): boolean {
    const wasDue = this.due !== undefined;
    this.due = undefined;
    return wasDue;
  }

  /** Sends it now, with no query to go with. */
  flush(): void {
    if (this.due === undefined || queuedQueries(this.#client).length > 0) return;
    queuedQueries(this.#client).push(this.#queryOf(this.due.text));
    sendQueued(this.#client);
  }

  /** pg is about to send `query`, which must wait for the statement's answer. */
  goBefore(query: DriverQuery): void {
    const text = this.#take();
    if (!ownQueries.has(query)) queuedQueries(this.#client).unshift(this.#queryOf(text));
  }

  onCommand(): void {
    if (this.#sent) this.#sent.hasRun = true;
  }

  onError(): void {
    if (this.#sent === undefined) return;
    const { statement, hasRun } = this.#sent;
    if (!hasRun || statement.isWipe) this.due = statement;
    if (!hasRun) statement.failed();
  }

  onReady(): void {
    this.#sent = undefined;
  }

  canGoWith(query: DriverQuery): query is PlainQuery {
    const client = this.#client;
    if (!isPlain(query, queryClassOf(client))) return false;
    if (query.text !== 'COMMIT' && !CAN_FOLLOW.test(query.text)) return false;
    // pg would take the statement's ParseComplete for that of a named query.
    if (query.name) return !this.due!.isWipe && preparedTexts(client)[query.name] === query.text;
    return Boolean(query.values?.length) || (!query.binary && isSameWhenExtended(query.text));
  }

  /** pg is about to send `query`. */
  goWith(query: PlainQuery): void {
    const text = this.#take();
    const [protocol, socket] = [protocolOf(this.#client), socketOf(this.#client)];
    const { submit, handleCommandComplete } = query;
    query.queryMode = 'extended';
    query.handleCommandComplete = () => (query.handleCommandComplete = handleCommandComplete);
    query.submit = (connection) => {
      query.submit = submit;
      socket.cork?.();
      try {
        protocol.parse({ text });
        protocol.bind({});
        protocol.execute();
        return query.submit(connection);
      } finally {
        socket.uncork?.();
      }
    };
  }

  #take(): string {
    const statement = this.due!;
    this.due = undefined;
    this.#sent = { statement, hasRun: false };
    return statement.text;
  }

  #queryOf(text: string): DriverQuery {
    const client = this.#client;
    const query = new (queryClassOf(client))(text) as unknown as DriverQuery;
    query.callback = (error: unknown): void => {
      if (error) queuedQueries(client).shift()?.handleError(error, client.connection);
    };
    ownQueries.add(query);
    return query;
  }
}
