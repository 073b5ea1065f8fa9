import type { Core } from '../driver.js';

type Fields = Record<string, unknown>;

/** Watches the driver's settings, such as `queryFormat`, which borrowers may write to and `changeUser` does. */
export class WatchedConfig {
  readonly #live: Fields;
  readonly #atLogin: Fields;
  #clean: Fields;

  constructor(core: Core) {
    this.#live = core.config as Fields;
    this.#clean = this.#atLogin = { ...this.#live };
  }

  get isChanged(): boolean {
    for (const key in this.#live) if (!Object.is(this.#live[key], this.#clean[key])) return true;
    return false;
  }

  establish(): void {
    this.#clean = { ...this.#live };
  }

  restore(): void {
    for (const key in this.#live) this.#live[key] = this.#atLogin[key];
    Object.assign(this.#live, this.#atLogin);
  }
}
