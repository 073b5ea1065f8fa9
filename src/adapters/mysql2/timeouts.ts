/**
 * The queries of one transaction that have timed out. Nobody knows whether one took effect, so, as in PostgreSQL,
 * the work around it cannot be kept unless a rollback to a savepoint has undone it.
 */
export class Timeouts {
  #count = 0;
  /** How many came before each savepoint. */
  readonly #savepoints = new Map<string, number>();

  add(): void {
    this.#count++;
  }

  addSavepoint(name: string): void {
    this.#savepoints.set(name, this.#count);
  }

  rollBackTo(savepoint: string): void {
    this.#count = this.#before(savepoint);
  }

  /** Since a savepoint, or since the transaction began. */
  anySince(savepoint?: string): boolean {
    return this.#count > this.#before(savepoint);
  }

  #before(savepoint: string | undefined): number {
    return savepoint === undefined ? 0 : (this.#savepoints.get(savepoint) ?? 0);
  }
}
