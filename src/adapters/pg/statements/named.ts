import type pg from 'pg';
import { UsageError } from '../../../runtime/errors.js';
import { protocolOf } from '../driver.js';

/** A changed result type, and a statement that is gone. What did that to one will have done it to others. */
const CONCERNS_ALL = ['0A000', '26000'];
/** A violated constraint, a deadlock or a cancel says nothing against the statement. */
const CONCERNS_NONE = ['23', '40', '57'];

/**
 * The queries that borrowers have named. pg prepares each once for a connection, and trusts it from then on. Here one
 * is prepared again, at its next use and at no extra round trip, if the server may have dropped it or it may be outdated.
 */
export class NamedStatements {
  /** Those that the server has said it has. */
  readonly #prepared: Record<string, string | undefined>;
  /** The texts of those that it may or may not have. A query may give the name alone, once it has been used. */
  readonly #unsure = new Map<string, string>();
  readonly #toClose: string[];

  constructor(client: pg.Client, toClose: string[]) {
    this.#prepared = protocolOf(client).parsedStatements;
    this.#toClose = toClose;
  }

  isPrepared(name: string): boolean {
    return Object.hasOwn(this.#prepared, name);
  }

  textOf(name: string): string | undefined {
    return this.isPrepared(name) ? this.#prepared[name] : this.#unsure.get(name);
  }

  /** The text to send for a named query. Throws, as pg does, if the name stands for another. */
  resolve(name: string, text: string | undefined): string {
    if (text && this.isPrepared(name) && text !== this.#prepared[name])
      throw new Error(`Prepared statements must be unique - '${name}' was used for a different statement`);
    const resolved = text || (this.textOf(name) ?? text);
    if (resolved !== undefined) return resolved;
    // pg would run an empty statement, and report success.
    throw new UsageError(
      `This connection has no query named "${name}". Give its text too, as each connection prepares its own.`,
    );
  }

  remember(name: string, text: string): void {
    if (!this.isPrepared(name)) this.#unsure.set(name, text);
  }

  /** For a query that is going out. A Parse that has not been answered yet may fail, so it is not relied on. */
  mustParse(name: string, text: string): boolean {
    if (this.isPrepared(name)) return false;
    if (this.#unsure.has(name)) this.#toClose.push(name);
    this.#unsure.set(name, text);
    return true;
  }

  parsed(name: string, text: string | undefined): void {
    const value = text ?? this.#unsure.get(name);
    Object.defineProperty(this.#prepared, name, {
      value,
      writable: true,
      enumerable: true,
      configurable: true,
    });
    this.#unsure.delete(name);
  }

  failed(name: string, code = ''): void {
    if (CONCERNS_ALL.includes(code)) this.doubtAll();
    else if (!CONCERNS_NONE.includes(code.slice(0, 2))) this.#doubt(name);
  }

  doubtAll(): void {
    for (const name of Object.keys(this.#prepared)) this.#doubt(name);
  }

  /** The server has dropped them all. */
  forgetAll(): void {
    for (const name of Object.keys(this.#prepared)) delete this.#prepared[name];
    this.#unsure.clear();
  }

  /** Has one closed along with a later query. */
  evict(name: string): void {
    delete this.#prepared[name];
    this.#toClose.push(name);
  }

  #doubt(name: string): void {
    if (!this.isPrepared(name)) return;
    this.#unsure.set(name, this.#prepared[name]!);
    delete this.#prepared[name];
  }
}
