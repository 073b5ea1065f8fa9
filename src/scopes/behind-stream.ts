import { UsageError } from '../runtime/errors.js';
import type { LeaseRecord } from '../runtime/lender.js';
import type { Delay, FenceRules } from '../views/index.js';

const LOOK_EVERY_MS = 10;
/** A reader that has not gone on for this long, or for the checkout timeout, is taken to be awaiting the call. */
const LONGEST_STANDSTILL_MS = 3000;

function standstillError(stillMs: number): Error {
  return new UsageError(
    `This call was not sent. It had to wait for a cursor or stream that is open on its connection, and nobody ` +
      `has read from that for ${stillMs} ms, so its reader seems to be awaiting this call. Read the rows first, ` +
      'open the stream outside the transaction, or give it a connection of its own from checkout().',
  );
}

export function openStreamOf(lease: LeaseRecord): ReturnType<NonNullable<FenceRules['openStream']>> {
  return lease.host.config.adapter.fenceRules?.openStream?.(lease.slot!.connection as object);
}

/**
 * The calls that the driver would queue behind a cursor or a stream. They wait here instead, where they can still be
 * refused if the stream's reader is waiting for them.
 */
export class CallsBehindStream implements Delay {
  readonly #lease: LeaseRecord;
  readonly #calls: { proceed: () => void; fail: (error: unknown) => void }[] = [];

  constructor(lease: LeaseRecord) {
    this.#lease = lease;
  }

  get isEmpty(): boolean {
    return this.#calls.length === 0;
  }

  wait(proceed: () => void, fail: (error: unknown) => void): void {
    const call = { proceed, fail };
    if (this.#calls.push(call) === 1) this.#look(call, undefined, 0);
  }

  /** A call that cannot wait goes to the driver's queue, and must not pass those before it. */
  refusal(): undefined {
    this.sendAll();
  }

  sendAll(): void {
    for (const { proceed } of this.#calls.splice(0)) proceed();
  }

  /** Real time, since the stream is fed by a real socket. */
  #look(first: object, progress: unknown, stillMs: number): void {
    const lease = this.#lease;
    const { steps, config } = lease.host;
    const look = (): void => {
      if (this.#calls[0] !== first) return;
      const stream = lease.is('held') ? openStreamOf(lease) : undefined;
      if (stream === undefined) return this.sendAll();
      const isStill = stream.waitsForBorrower && stream.progress === progress;
      if (!isStill || stillMs < Math.min(LONGEST_STANDSTILL_MS, config.checkoutTimeoutMs || Infinity))
        return this.#look(first, stream.progress, isStill ? stillMs + LOOK_EVERY_MS : 0);
      for (const { fail } of this.#calls.splice(0)) fail(standstillError(stillMs));
    };
    (steps.environment.real ?? steps.environment).setTimer(look, LOOK_EVERY_MS);
  }
}
