import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import type { Protocol } from '../driver.js';

/** One statement on the server. Its types and columns are known from the first answer on. */
export interface Prepared {
  readonly name: string;
  readonly text: string;
  lastUse: number;
  /** It has been sent under its name. */
  isParsed: boolean;
  parameterTypes: readonly number[] | undefined;
  /** `null` if it gives no rows. */
  fields: readonly pg.FieldDef[] | null | undefined;
}

/** The most recently used statements of one connection. One that is dropped is closed along with the next query. */
export class StatementCache {
  readonly #max: number;
  readonly #byText = new Map<string, Prepared>();
  /** No name is used twice, so that whatever a pooler does, a name cannot lead to another text. */
  readonly #prefix = `leasehold_${randomBytes(6).toString('hex')}_`;
  #toClose: string[] = [];
  #clock = 0;

  constructor(max: number) {
    this.#max = max;
  }

  use(text: string): Prepared | undefined {
    const prepared = this.#byText.get(text);
    if (prepared) prepared.lastUse = ++this.#clock;
    return prepared;
  }

  add(text: string): Prepared {
    if (this.#byText.size >= this.#max) {
      this.drop([...this.#byText.values()].reduce((a, b) => (a.lastUse < b.lastUse ? a : b)));
    }
    const lastUse = ++this.#clock;
    const name = this.#prefix + lastUse.toString(36);
    const prepared = { name, text, lastUse, isParsed: false, parameterTypes: undefined, fields: undefined };
    this.#byText.set(text, prepared);
    return prepared;
  }

  drop(prepared: Prepared): void {
    if (this.#byText.get(prepared.text) !== prepared) return;
    this.#byText.delete(prepared.text);
    if (prepared.isParsed) this.#toClose.push(prepared.name);
  }

  dropAll(): void {
    for (const prepared of this.#byText.values()) this.drop(prepared);
  }

  /** The server has dropped them all. */
  forget(): void {
    this.#byText.clear();
    this.#toClose = [];
  }

  /** For the head of a request. */
  closeDropped(protocol: Protocol): void {
    if (this.#toClose.length === 0) return;
    for (const name of this.#toClose.splice(0)) protocol.close({ type: 'S', name });
  }
}
