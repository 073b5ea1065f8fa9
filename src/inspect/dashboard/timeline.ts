import type { ConnectionState } from '../../runtime/reports.js';
import type { Lane, TimelineReport } from './report.js';

const BUCKET_MS = 250;
const BUCKETS = 240;
const MOST_LANES = 100;

const bucketAt = (time: number): number => Math.floor(time / BUCKET_MS);

/** The last minute of one lane, as time in each state by bucket: its size does not depend on the load. */
class Track {
  connection = 0;
  state: ConnectionState = 'gone';
  /** Up to when the time has been booked. */
  #bookedAt: number;
  /** Rings of buckets, in milliseconds. */
  readonly #spent = new Map<ConnectionState, Float32Array>();

  constructor(now: number) {
    this.#bookedAt = now;
  }

  enter(state: ConnectionState, now: number): void {
    if (now > this.#bookedAt) this.#book(now);
    this.state = state;
  }

  report(now: number, buckets: number): Lane {
    this.enter(this.state, now);
    const last = bucketAt(now);
    const shares: Lane['shares'] = {};
    for (const [state, ring] of this.#spent) {
      const percentages = Array.from({ length: buckets }, (_, index) => {
        const bucket = last - buckets + 1 + index;
        const spentMs = bucket < 0 ? 0 : ring[bucket % BUCKETS]!;
        const lengthMs = Math.min(BUCKET_MS, now - bucket * BUCKET_MS);
        // At least 1, so that the briefest state still shows.
        return spentMs > 0 ? Math.max(1, Math.round((100 * spentMs) / lengthMs)) : 0;
      });
      if (percentages.some((share) => share > 0)) shares[state] = percentages;
    }
    return { connection: this.connection, state: this.state, shares };
  }

  #book(now: number): void {
    const since = this.#bookedAt;
    const [first, last] = [bucketAt(since), bucketAt(now)];
    let ring = this.#spent.get(this.state);
    if (!ring && this.state !== 'gone') this.#spent.set(this.state, (ring = new Float32Array(BUCKETS)));
    for (let bucket = Math.max(first, last - BUCKETS + 1); bucket <= last; bucket++) {
      if (bucket > first) for (const each of this.#spent.values()) each[bucket % BUCKETS] = 0;
      const spentMs = Math.min(now, (bucket + 1) * BUCKET_MS) - Math.max(since, bucket * BUCKET_MS);
      if (ring) ring[bucket % BUCKETS]! += spentMs;
    }
    this.#bookedAt = now;
  }
}

/** A lane for each connection. A new one takes over the lane of one that is gone, so churn adds no lanes. */
export class Timeline {
  readonly #since: number;
  readonly #tracks: Track[] = [];
  readonly #byConnection = new Map<number, Track>();

  constructor(now: number) {
    this.#since = now;
  }

  enter(connection: number, state: ConnectionState, now: number): void {
    const track = this.#byConnection.get(connection) ?? this.#assign(connection, now);
    track?.enter(state, now - this.#since);
    if (state === 'gone') this.#byConnection.delete(connection);
  }

  report(now: number): TimelineReport {
    const elapsed = now - this.#since;
    // A young dashboard shows its first seconds large.
    const buckets = Math.min(BUCKETS, Math.ceil((bucketAt(elapsed) + 1) / 60) * 60);
    const lanes = this.#tracks
      .map((track) => track.report(elapsed, buckets))
      .filter(({ state, shares }) => state !== 'gone' || Object.keys(shares).length > 0);
    return { bucketMs: BUCKET_MS, buckets, lanes };
  }

  #assign(connection: number, now: number): Track | undefined {
    if (this.#byConnection.size >= MOST_LANES) return undefined;
    let track = this.#tracks.find((each) => each.state === 'gone');
    if (!track) this.#tracks.push((track = new Track(now - this.#since)));
    track.connection = connection;
    this.#byConnection.set(connection, track);
    return track;
  }
}
