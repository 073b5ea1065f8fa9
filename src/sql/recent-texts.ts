const MOST_CHARACTERS = 2_000_000;
const LONGEST_TEXT = 100_000;

/** What is known of the statements that were sent lately. An endless stream of new ones takes bounded memory. */
export class RecentTexts<Known> {
  readonly #learn: (text: string) => Known;
  readonly #capacity: number;
  // When the newer half is full, the older one is dropped.
  #newer = new Map<string, Known>();
  #older = new Map<string, Known>();
  #characters = 0;

  constructor(capacity: number, learn: (text: string) => Known) {
    this.#capacity = capacity;
    this.#learn = learn;
  }

  of(text: string): Known {
    return text.length > LONGEST_TEXT ? this.#learn(text) : (this.#newer.get(text) ?? this.#add(text));
  }

  #add(given: string): Known {
    // A string that was cut from a longer one, as from a script, keeps all of that alive. A copy does not.
    const text = structuredClone(given);
    const known = this.#older.get(text) ?? this.#learn(text);
    if (this.#newer.size >= this.#capacity || this.#characters > MOST_CHARACTERS) {
      [this.#older, this.#newer] = [this.#newer, new Map<string, Known>()];
      this.#characters = 0;
    }
    this.#characters += text.length;
    this.#newer.set(text, known);
    return known;
  }
}
