import type { Clock } from './clock.js';

/** What happened, in order: each step, and under it what the server and the borrowers saw. */
export class Story {
  readonly lines: string[] = [];
  #clock: Clock | undefined;
  #isOver = false;

  follow(clock: Clock) {
    this.#clock = clock;
  }

  step(text: string) {
    if (!this.#isOver) this.lines.push(`${String(this.#clock?.time).padStart(6)} ms  ${text}`);
  }

  tell(text: string) {
    this.step(`    ${text}`);
  }

  end(text: string) {
    this.step(text);
    this.#isOver = true;
  }
}
