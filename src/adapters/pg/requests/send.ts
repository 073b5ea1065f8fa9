import { socketOf } from '../driver.js';
import type { Session } from '../session.js';
import type { Use } from '../statements/cache.js';
import { Messages } from './messages.js';
import type { Request } from './request.js';

/** The only writer of a connection's requests. A cursor or a COPY writes its own, through `stream.ts`. */
export class Writer {
  private readonly session: Session;
  private readonly messages = new Messages();

  constructor(session: Session) {
    this.session = session;
  }

  /** Lays out one request. It goes with the next `flush`. */
  write(request: Request, isAlone: boolean): void {
    const { messages, session } = this;
    const { steps, text = '' } = request;
    const use = this.chooseStatement(request, isAlone);
    if (steps === undefined && use === undefined && !request.isExtended) return messages.query(text);
    const name = use === undefined ? this.chooseName(request) : '';
    if (session.toClose.length > 0)
      for (const each of session.toClose.splice(0)) messages.closeStatement(each);
    if (steps === undefined) this.writeQuery(request, text, name, use);
    else {
      for (const step of steps) {
        if (step.role === 'caller') this.writeQuery(request, step.text, name, use);
        else {
          messages.parse('', step.text);
          messages.bind('', step.values, false);
          messages.execute();
        }
      }
    }
    messages.sync();
  }

  flush(): void {
    const bytes = this.messages.take();
    const socket = socketOf(this.session.client);
    if (bytes !== undefined && socket.writable) socket.write(bytes);
  }

  private chooseStatement(request: Request, isAlone: boolean): Use | undefined {
    const { session } = this;
    const { cache, due } = session;
    const { query } = request;
    if (cache === undefined || request.origin !== 'borrower' || request.use === null) return undefined;
    // What a borrower's earlier query does to the session is known only from its answer.
    if (query.name || query.binary || query.types?.length || due?.isWipe || !(isAlone || request.isBatched))
      return undefined;
    const isInTransaction = session.transaction.isOpen || due !== undefined;
    request.use = cache.choose(request.text!, request.values, request.settings, isInTransaction);
    // If it has to go again, that must be before the borrower's next.
    if (request.use !== undefined) request.isExclusive ||= !request.isBatched;
    return request.use;
  }

  /** For a query that the borrower has named. */
  private chooseName(request: Request): string {
    const { name } = request.query;
    if (!name) return '';
    const { named } = this.session;
    // Its plan may hold what other settings gave.
    if (request.settings !== undefined) return (named.remember(name, request.text!), '');
    if (named.mustParse(name, request.text!)) request.parses = name;
    return name;
  }

  private writeQuery(request: Request, text: string, name: string, use: Use | undefined): void {
    const { messages } = this;
    const { query, values } = request;
    if (use === undefined) {
      if (name === '' || request.parses !== undefined) messages.parse(name, text, query.types);
      messages.bind(name, values, Boolean(query.binary) && request.isExtended);
      messages.describePortal();
    } else {
      if (use.parses !== undefined) messages.parse(use.name, use.parses, use.prepared.parameterTypes);
      if (use.asksForFields) messages.describeStatement(use.name);
      messages.bind(use.name, values, false);
    }
    messages.execute();
  }
}
