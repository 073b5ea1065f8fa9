import * as is from '../../runtime/checks.js';
import type { PoolConfig } from '../../runtime/config.js';
import { optionMeantBy, type PoolOption } from '../../runtime/option-names.js';

const SHARED = [
  'name',
  'role',
  'shard',
  'replica',
  'maxWaiting',
  'queueTargetMs',
  'leakWarningMs',
  'reclaimForgotten',
  'verifyAfterMs',
  'pingTimeoutMs',
  'keepaliveMs',
  'retryFirstConnect',
  'onCheckout',
  'onCheckin',
  'inspect',
] as const;

/** The options of `createPool` for which no driver's pool has a word. */
export type SharedOptions<C> = Pick<PoolConfig<C>, (typeof SHARED)[number]>;

/** How one drop-in is configured. */
interface Vocabulary {
  /** The keys that its `leasehold` option takes beside the shared ones. */
  readonly own: readonly string[];
  /** The driver's word for each option of `createPool` that its pool has too. */
  readonly driverNames: Readonly<Partial<Record<PoolOption, string>>>;
  /** Writes the call that makes a pool with these keys. */
  call(keys: string): string;
}

/** A drop-in's `leasehold` option. */
export class LeaseholdOption {
  readonly #vocabulary: Vocabulary;
  readonly #checks: is.Checks;

  constructor(vocabulary: Vocabulary) {
    this.#vocabulary = vocabulary;
    this.#checks = Object.fromEntries([...SHARED, ...vocabulary.own].map((key) => [key, (value) => value]));
  }

  /** Refuses a key that it does not take. The values are left for the pool and the adapter to check. */
  check<Options>(given: unknown): Options {
    return is.checkOptions('leasehold', given, this.#checks, (key) => {
      const option = optionMeantBy(key);
      return option && this.whereItBelongs(option);
    }) as Options;
  }

  /** Advice for somebody who has put this option in the wrong place. */
  readonly whereItBelongs = (option: string): string => {
    const vocabulary = this.#vocabulary;
    const keys = Object.hasOwn(this.#checks, option)
      ? `leasehold: { ${option} }`
      : vocabulary.driverNames[option as PoolOption];
    return keys ? `use ${vocabulary.call(keys)}` : `only createPool takes ${option}`;
  };
}

/** Calls `apply` with an option's value, now and whenever it is written: a driver's pool reads its options as it goes. */
export function follow<Options extends object>(
  options: Options,
  key: keyof Options,
  apply: (value: unknown) => unknown,
): void {
  let value: unknown = options[key];
  apply(value);
  Object.defineProperty(options, key, {
    get: () => value,
    set(next: unknown) {
      apply(next);
      value = next;
    },
  });
}
