import type { ConnectionState } from '../../runtime/reports.js';
import type { Lane, Shares, TimelineReport } from './report.js';

const BUCKET_MS = 250;
const BUCKETS = 240;
const MOST_LANES = 100;

const bucketAt = (time: number): number => Math.floor(time / BUCKET_MS);

/** By state, a ring of buckets with the milliseconds spent in it. */
type Rings = Map<ConnectionState, Float32Array>;

function ringOf(rings: Rings, state: ConnectionState): Float32Array {
  let ring = rings.get(state);
  if (!ring) rings.set(state, (ring = new Float32Array(BUCKETS)));
  return ring;
}

function sharesOf(rings: Rings, now: number, buckets: number): Shares {
  const first = bucketAt(now) - buckets + 1;
  const shares: Shares = {};
  for (const [state, ring] of rings) {
    const percentages = Array.from({ length: buckets }, (_, index) => {
      const bucket = first + index;
      const spentMs = bucket < 0 ? 0 : ring[bucket % BUCKETS]!;
      const lengthMs = Math.min(BUCKET_MS, now - bucket * BUCKET_MS);
      // At least 1, so that the briefest state still shows.
      return spentMs > 0 ? Math.max(1, Math.round((100 * spentMs) / lengthMs)) : 0;
    });
    if (percentages.some((share) => share > 0)) shares[state] = percentages;
  }
  return shares;
}

/** The last minute of one lane, as time in each state by bucket: its size does not depend on the load. */
class Track {
  state: ConnectionState = 'gone';
  /** Up to when the time has been booked. */
  #bookedAt: number;
  readonly #own: Rings = new Map();
  /** That of the connections that had the lane before. */
  readonly #earlier: Rings = new Map();
  /** The lane's connections, oldest first. Of those that began in one bucket, only the last is kept. */
  readonly #starts: [connection: number, bucket: number][] = [];

  constructor(now: number) {
    this.#bookedAt = now;
  }

  giveTo(connection: number, now: number): void {
    this.enter('gone', now);
    const [starts, last] = [this.#starts, bucketAt(now)];
    const first = Math.max(starts.at(-1)?.[1] ?? last, last - BUCKETS + 1);
    for (const [state, ring] of this.#own) {
      const earlier = ringOf(this.#earlier, state);
      for (let bucket = first; bucket <= last; bucket++) {
        earlier[bucket % BUCKETS]! += ring[bucket % BUCKETS]!;
        ring[bucket % BUCKETS] = 0;
      }
    }
    if (starts.at(-1)?.[1] === last) starts.pop();
    if (starts.push([connection, last]) > BUCKETS + 1) starts.shift();
  }

  enter(state: ConnectionState, now: number): void {
    if (now > this.#bookedAt) this.#book(now);
    this.state = state;
  }

  report(now: number, buckets: number): Lane {
    this.enter(this.state, now);
    const connection = this.#starts.at(-1)![0];
    const lane = { connection, state: this.state, shares: sharesOf(this.#own, now, buckets) };
    const shares = sharesOf(this.#earlier, now, buckets);
    if (Object.keys(shares).length === 0) return lane;
    const first = bucketAt(now) - buckets + 1;
    const starts = this.#starts
      .filter((_, place) => (this.#starts[place + 1]?.[1] ?? Infinity) > first)
      .map(([each, bucket]) => [each, Math.max(0, bucket - first)] as const);
    return { ...lane, earlier: { shares, starts } };
  }

  #book(now: number): void {
    const since = this.#bookedAt;
    const [first, last] = [bucketAt(since), bucketAt(now)];
    const ring = this.state === 'gone' ? undefined : ringOf(this.#own, this.state);
    for (let bucket = Math.max(first, last - BUCKETS + 1); bucket <= last; bucket++) {
      if (bucket > first)
        for (const each of [...this.#own.values(), ...this.#earlier.values()]) each[bucket % BUCKETS] = 0;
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
      .filter(({ state, shares, earlier }) => state !== 'gone' || earlier || Object.keys(shares).length > 0);
    return { bucketMs: BUCKET_MS, buckets, lanes };
  }

  #assign(connection: number, now: number): Track | undefined {
    if (this.#byConnection.size >= MOST_LANES) return undefined;
    let track = this.#tracks.find((each) => each.state === 'gone');
    if (!track) this.#tracks.push((track = new Track(now - this.#since)));
    track.giveTo(connection, now - this.#since);
    this.#byConnection.set(connection, track);
    return track;
  }
}
