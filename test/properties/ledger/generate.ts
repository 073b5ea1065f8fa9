import fc from 'fast-check';
import type { Fault, Program, Setup, Step, Verb } from './program.js';

type Weights = Partial<Record<Step['do'], number>>;

const PLAIN: Weights = { write: 10, transaction: 6, withConnection: 2, group: 1.5, throw: 2.5, hooks: 0.7 };

/** Each program leans one way, so that rare meetings of events become common. */
interface Leaning {
  readonly weights?: Weights;
  /** What encloses all its steps, outermost first. */
  readonly within?: readonly Step['do'][];
  /** Its transactions are mostly a drop-in's, and so are its statements. */
  readonly joins?: boolean;
}

const LEANINGS: readonly Leaning[] = [
  {},
  { within: ['transaction'] },
  { within: ['withConnection'] },
  { weights: { runAsOwner: 3, connection: 3, releaseConnection: 0.5 } },
  { weights: { connection: 1, releaseConnection: 1 }, within: ['runAsOwner', 'connection'] },
  { weights: { abort: 3, runAsOwner: 1 }, within: ['runAsOwner', 'transaction'] },
  { weights: { abort: 2, connection: 2 }, within: ['runAsOwner'] },
  { weights: { callback: 3, listener: 2, connectedTo: 1 } },
  { weights: { connectedTo: 3, runAsOwner: 1, checkout: 1 } },
  { weights: { checkout: 3, runAsOwner: 2 } },
  { weights: { fault: 5, 'bad statement': 1 } },
  { weights: { fault: 4 }, within: ['withConnection'] },
  { weights: { fault: 2, 'bad statement': 3 }, within: ['transaction'] },
  { weights: { fault: 9, throw: 1 } },
  { weights: { withConnection: 8, 'bad statement': 5 } },
  { weights: { library: 6 }, within: ['transaction'], joins: true },
  { weights: { library: 4, withSettings: 3, connectedTo: 1.5, runAsOwner: 0.7 }, joins: true },
  {
    weights: { library: 4, fault: 2, 'bad statement': 1, abort: 0.7 },
    within: ['runAsOwner', 'transaction'],
    joins: true,
  },
  { weights: { withSettings: 6, callback: 2, connection: 1, checkout: 1, runAsOwner: 1, connectedTo: 1 } },
  {
    weights: {
      runAsOwner: 2,
      connection: 1,
      checkout: 1,
      connectedTo: 1,
      callback: 1,
      listener: 1,
      abort: 1,
      fault: 1,
    },
  },
];
const WITH_BODY =
  /^(transaction|withConnection|connection|checkout|runAsOwner|connectedTo|withSettings|library|group|callback|listener)$/;
const VERBS: Verb[] = [
  'COMMIT',
  'COMMIT',
  'ROLLBACK',
  'ROLLBACK TO',
  'RELEASE',
  'BEGIN',
  'SAVEPOINT',
  'INSERT',
];
const FAULTS: Fault['kind'][] = ['error', 'error', 'cut', 'unanswered'];
const RARE_FAULTS: Fault[] = [
  { kind: 'overdue', at: 'COMMIT' },
  { kind: 'commits', at: 'INSERT' },
  { kind: 'conflict', at: 'COMMIT' },
  { kind: 'conflict', at: 'INSERT' },
  { kind: 'evicted', at: 'INSERT' },
];
const DEEPEST = 5;

const withoutGaps = <T extends object>(record: T) =>
  Object.fromEntries(Object.entries(record).filter(([, value]) => value !== undefined)) as T;

class Author {
  readonly #random: fc.Random;
  readonly #weights: Weights;
  readonly #within: readonly Step['do'][];
  readonly #joins: boolean;
  #stepsLeft: number;

  constructor(random: fc.Random, mostSteps: number) {
    this.#random = random;
    const { weights, within = [], joins = false } = this.#oneOf(LEANINGS);
    this.#weights = { ...PLAIN, ...weights };
    this.#within = within;
    this.#joins = joins;
    this.#stepsLeft = random.nextInt(4, mostSteps);
  }

  program(): Program {
    const setup: Setup = withoutGaps({
      size: this.#maybe(0.6, [1, 1, 2]),
      pinned: this.#maybe(0.15, [true]),
      unfenced: this.#maybe(0.1, [true]),
      driver: this.#maybe(0.35, ['instant', 'synchronous'] as const),
      forgiving: this.#maybe(0.4, [true]),
    });
    let steps: Step[] = [];
    while (this.#stepsLeft > 0) steps.push(this.#step(Math.min(1, this.#within.length)));
    for (const kind of this.#within.toReversed()) {
      const joins = (this.#joins && kind === 'transaction') || undefined;
      steps = [withoutGaps({ do: kind, joins, together: this.#maybe(0.3, [true]), body: steps })];
    }
    return { setup, steps };
  }

  #oneOf<T>(choices: readonly T[]): T {
    return choices[this.#random.nextInt(0, choices.length - 1)];
  }

  #maybe<T>(chance: number, choices: readonly T[]): T | undefined {
    return this.#random.nextDouble() < chance ? this.#oneOf(choices) : undefined;
  }

  #kind(depth: number): Step['do'] {
    const lean = (kind: string) =>
      WITH_BODY.test(kind) ? Math.max(0, DEEPEST - depth) ** 2 / 8 : depth + 0.2;
    const choices = Object.entries(this.#weights).map(
      ([kind, weight]) => [kind, weight * lean(kind)] as const,
    );
    let left = this.#random.nextDouble() * choices.reduce((sum, [, weight]) => sum + weight, 0);
    return (choices.find(([, weight]) => (left -= weight) < 0)?.[0] ?? 'write') as Step['do'];
  }

  #step(depth: number): Step {
    this.#stepsLeft--;
    const kind = this.#kind(depth);
    const sends = /write|statement|callback|listener/.test(kind);
    const ways = [
      'proxy',
      'proxy',
      'proxy',
      'connection',
      1,
      1,
      2,
      'drop-in',
      { stray: this.#oneOf([0, 1, 2]) },
      ...Array<string>(this.#joins ? 20 : 0).fill('drop-in'),
    ];
    const elsewhere = kind === 'connectedTo' ? 0.9 : this.#weights.connectedTo ? 0.25 : 0.02;
    return withoutGaps({
      do: kind,
      afterMs: this.#maybe(0.35, [1, 1, 2, 2, 3, 4, 6, 12]),
      ticks: this.#maybe(0.2, [1, 2, 3, 4, 6, 9]),
      is: kind === 'throw' ? undefined : this.#maybe(0.6, ['caught', 'not awaited'] as const),
      on: this.#maybe(elsewhere, ['other', 'other', 'default'] as const),
      via: sends ? this.#maybe(0.7, ways as Step['via'][]) : undefined,
      retries:
        (this.#weights.fault ?? this.#weights['bad statement']) && /transaction|withConnection/.test(kind)
          ? this.#maybe(0.4, [1, 2])
          : undefined,
      joins: this.#joins && kind === 'transaction' ? this.#maybe(0.8, [true]) : undefined,
      setting: kind === 'withSettings' ? this.#maybe(0.4, ['b'] as const) : undefined,
      fault: kind === 'fault' ? this.#fault() : undefined,
      ...(WITH_BODY.test(kind) && this.#inside(depth)),
      ...(kind === 'library' && this.#maybe(0.6, [{ body: this.#plainBody() }])),
    });
  }

  /** That of a library's transaction which uses only its own client. */
  #plainBody(): Step[] {
    const write: Step = withoutGaps({ do: 'write', afterMs: this.#maybe(0.4, [1, 3, 12]) });
    return [{ do: 'write' }, this.#oneOf<Step>([write, write, { do: 'throw', afterMs: 2 }])];
  }

  #fault(): Fault {
    return this.#maybe(0.35, RARE_FAULTS) ?? { kind: this.#oneOf(FAULTS), at: this.#oneOf(VERBS) };
  }

  #inside(depth: number): Partial<Step> {
    const body: Step[] = [];
    for (let left = this.#random.nextInt(1, 4); left > 0 && body.at(-1)?.do !== 'throw'; left--) {
      if (this.#stepsLeft > 0 || body.length === 0)
        body.push(this.#step(this.#stepsLeft > 0 ? depth + 1 : DEEPEST));
    }
    return {
      together: this.#maybe(0.3, [true]),
      lazy: this.#maybe(0.12, [true]),
      body,
    };
  }
}

function* withOneKeyLess<T extends object>(record: T): Generator<T> {
  for (const key of Object.keys(record)) {
    if (!/^(do|body|fault)$/.test(key)) yield withoutGaps({ ...record, [key]: undefined });
  }
}

/** Drops a step, puts its body in its place, or makes it plainer. */
function* simpler(steps: readonly Step[]): Generator<Step[]> {
  for (const [index, step] of steps.entries()) {
    const instead = (...others: Step[]) => steps.toSpliced(index, 1, ...others);
    yield instead();
    if (step.body) yield instead(...step.body);
    for (const body of simpler(step.body ?? [])) yield instead({ ...step, body });
    for (const plainer of withOneKeyLess(step)) yield instead(plainer);
  }
}

/** fast-check's own recursive arbitraries cannot shrink a step to its body, which is what makes a story short. */
export class Programs extends fc.Arbitrary<Program> {
  readonly #mostSteps: number;

  constructor(mostSteps: number) {
    super();
    this.#mostSteps = mostSteps;
  }

  generate(random: fc.Random) {
    return new fc.Value(new Author(random, this.#mostSteps).program(), undefined);
  }

  canShrinkWithoutContext(value: unknown): value is Program {
    return Array.isArray((value as Program | undefined)?.steps);
  }

  shrink({ setup = {}, steps }: Program) {
    return fc
      .stream<Program>(fc.stream(simpler(steps)).map((fewer) => ({ setup, steps: fewer })))
      .join(fc.stream(withOneKeyLess(setup)).map((plainer) => ({ setup: plainer, steps })))
      .map((program) => new fc.Value(program, undefined));
  }
}
