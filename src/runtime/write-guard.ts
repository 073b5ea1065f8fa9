import type { ResolvedConfig } from './config.js';
import { ReadOnlyError } from './errors.js';
import type { Events } from './events.js';

const ON_A_REPLICA = 'the pool is a replica. Send it to the pool that writes';

/** Says whether the running code may write through one pool. Its views ask at each call. */
export class WriteGuard {
  /** False for a pool that never refuses a write, so that its views need not ask. */
  isOn: boolean;
  readonly #config: ResolvedConfig<unknown>;
  readonly #events: Events;
  readonly #reasons = new Set<() => string | undefined>();
  #hasWarned = false;

  constructor(config: ResolvedConfig<unknown>, events: Events) {
    this.#config = config;
    this.#events = events;
    this.isOn = config.replica;
    if (config.replica) this.warnIfBlind();
  }

  /** Whether the adapter cannot stop a write. */
  get isBlind(): boolean {
    const { fenced, fenceRules } = this.#config.adapter;
    return fenced !== true || fenceRules?.writeIn === undefined;
  }

  /** `reason` is asked in the async context of each call, and says why writes are prevented there, if they are. */
  add(reason: () => string | undefined): void {
    this.#reasons.add(reason);
    this.isOn = true;
  }

  reason(): string | undefined {
    let found = this.#config.replica ? ON_A_REPLICA : undefined;
    for (const reason of this.#reasons) found ??= reason();
    return found;
  }

  refusal(write: string, reason: string): Error {
    return new ReadOnlyError(
      `${this.#events.label} is read-only here. This ${write} was not sent, because ${reason}.`,
    );
  }

  warnIfBlind(): void {
    if (this.#hasWarned || !this.isBlind) return;
    this.#hasWarned = true;
    this.#events.warn(
      'LEASEHOLD_WRITES_NOT_PREVENTED',
      'writes are meant to be prevented, and will go through, because the adapter cannot tell a write from a read.',
      'Give the adapter "fenced: true" and "fenceRules.writeIn".',
    );
  }
}
