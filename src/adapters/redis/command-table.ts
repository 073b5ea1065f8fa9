import { ErrorReply } from 'redis';
import { PLAIN_REPLY, type Client, type Command } from './driver.js';

/** An element of the reply to COMMAND. Redis 7 added the subcommands, whose names are such as `xgroup|create`. */
type Entry = { 0: string; 2: string[]; 9?: Entry[] };

/** A server that is upgraded, or loads a module, is asked again by the first connect after this long. */
const FRESH_MS = 60_000;

/** What the server says of its commands. The reply is long, so an adapter's connections share one. */
export class CommandTable {
  readonly #flags = new Map<string, readonly string[]>();
  /** Those that have subcommands. */
  readonly #groups = new Set<string>();
  #askedAt = -Infinity;
  #first: Promise<void> | undefined;

  /** Undefined for a command that the server does not have, or if it did not say. */
  flagsOf(command: Command): readonly string[] | undefined {
    const name = String(command[0]).toUpperCase();
    return this.#flags.get(this.#groups.has(name) ? `${name}|${String(command[1]).toUpperCase()}` : name);
  }

  blocks(name: string): boolean {
    return this.#flags.get(name)?.includes('blocking') === true;
  }

  /** Resolves once a connection may be lent. It never rejects. */
  learn(client: Client): Promise<void> | undefined {
    if (performance.now() - this.#askedAt < FRESH_MS) return this.#first;
    this.#askedAt = performance.now();
    const asked = this.#ask(client);
    this.#first ??= asked;
    return asked;
  }

  async #ask(client: Client): Promise<void> {
    try {
      const entries = (await client.sendCommand(['COMMAND'], PLAIN_REPLY)) as Entry[];
      this.#flags.clear();
      this.#groups.clear();
      for (const entry of entries) {
        for (const each of [entry, ...(entry[9] ?? [])]) this.#flags.set(each[0].toUpperCase(), each[2]);
        if (entry[9]?.length) this.#groups.add(entry[0].toUpperCase());
      }
    } catch (error) {
      // A server that refuses would refuse again. After a lost socket or a failed login, the next connect asks.
      if (!(error instanceof ErrorReply) || /^(NOAUTH|LOADING|BUSY)/.test(error.message))
        [this.#askedAt, this.#first] = [-Infinity, undefined];
    }
  }
}
