import type { AnyStateMachine } from 'xstate';
import {
  connectionMachine,
  leaseMachine,
  poolMachine,
  transactionMachine,
} from '../../src/machines/index.js';

/** A column and a row of the grid, and how many rows and columns the state covers. */
export type Place = readonly [column: number, row: number, rows?: number, columns?: number];

/** All that a machine does not say about its picture. Every arrow, label and description is the machine's. */
export interface Chart {
  readonly machine: AnyStateMachine;
  readonly title: string;
  readonly summary: string;
  /** States that face each other get straight arrows. Other transitions are written on the state. */
  readonly places: Readonly<Record<string, Place>>;
  /** States that all lead to one `target`: they get one frame and one arrow, in place of an arrow each. */
  readonly group?: { label: string; states: readonly string[]; target: string; why: string };
  /** Nested states whose own transitions leave from their frame, and not from each state inside. */
  readonly leadingFrames?: readonly string[];
  /** Gives the poster wider cards and gaps, for long names. */
  readonly isRoomy?: boolean;
  /** The states of the usual round, whose arrows are bold. */
  readonly usual: readonly string[];
  /** Where the summary goes. */
  readonly summaryPlace: Place;
}

const OPEN = {
  verifying: [0, 2.6],
  suspect: [0, 3.6],
  idle: [1, 2.6, 3.9],
  preparing: [2, 3.35, 1.15],
  returning: [2, 4.5],
  resetting: [2, 5.5],
  stolen: [2, 6.5],
  leased: [3, 2.6, 4.9],
  forgotten: [2, 7.5, 0.85, 2],
} as const;

export const CHARTS: readonly Chart[] = [
  {
    machine: connectionMachine,
    title: 'The life of one connection',
    summary:
      'The bold arrows are the usual round. Only leased has a holder. A connection that comes back dirty, or is ' +
      'taken from a dead owner, is reset or closed before the next borrower can have it.',
    places: {
      gone: [2, 0.1, 0.9],
      cancelling: [0, 1, 1.3],
      connecting: [1, 1, 1.3],
      disconnected: [2, 1, 1.3],
      expired: [3, 1, 1.3],
      ...OPEN,
    },
    group: {
      label: 'open',
      states: Object.keys(OPEN),
      target: 'expired',
      why: 'from any open state: worn out, broken, or unsafe to reuse',
    },
    usual: ['idle', 'leased'],
    summaryPlace: [0, 6.85, 1, 2],
  },
  {
    machine: poolMachine,
    title: 'The pool',
    summary:
      'A running pool is in one state of each region. lending decides who gets which connection, connecting ' +
      'whether a socket may be opened now, and floor whether minSize is being kept.',
    places: {
      open: [0, 1, 2.6],
      pinned: [0, 3.6],
      collecting: [1, 1, 1.1],
      clearing: [1, 2.1],
      draining: [2, 1, 2.6],
      evicting: [2, 3.6],
      closed: [3, 2.6, 2],
      untried: [0, 4.9, 1.45],
      doubting: [0, 6.6, 1.2],
      healthy: [1, 5.4, 2.4],
      backingOff: [2, 4.9, 1.7],
      probing: [2, 6.6, 1.2],
      resting: [0, 8.1, 0.85],
      kept: [1, 8.1, 0.85],
    },
    usual: [],
    summaryPlace: [3, 4.9],
  },
  {
    machine: leaseMachine,
    title: 'The life of one lease',
    summary:
      'A lease waits, is held, and ends once. An arrow from a ' +
      'frame is for every state inside, unless that state has its own for the event.',
    places: {
      forCaller: [0, 1, 1, 3],
      forOwner: [1, 2],
      forBlocks: [2, 2],
      served: [0, -0.1, 1, 2],
      refused: [3, 1, 2],
      byCaller: [0, 3.3, 1.7],
      byOwner: [1, 3.3, 1.7],
      byBlocks: [2, 3.3, 1.7],
      returned: [3, 3.25],
      pinned: [0, 5, 1.45],
      tainted: [1, 5, 1.45],
      forgotten: [2, 5, 1.45],
      removed: [3, 4.25],
      broken: [3, 5.4],
      discarded: [0, 6.75],
      taken: [1, 6.75, 1, 2],
    },
    isRoomy: true,
    leadingFrames: ['waiting', 'held'],
    usual: [],
    summaryPlace: [0, 7.6, 1, 3],
  },
  {
    machine: transactionMachine,
    title: 'The life of one transaction',
    summary:
      'The bold arrows are a commit. Each state says what becomes of a call or a block that is started in the ' +
      'transaction: it is run there, waits for the outcome, is refused, or is handed on to what is around it.',
    places: {
      pending: [0, 1, 1.3],
      beginning: [1, 1, 1.55],
      open: [1, 2.55, 2],
      failing: [2, 3.15, 1.55],
      finishing: [0, 3.15, 2.2],
      committing: [1, 4.55, 2, 2],
      committed: [0, 5.35, 1.35],
      rollingBack: [3, 1, 5.55],
      unknown: [1, 6.7, 1.5],
      checking: [2, 6.7, 1.5],
      rolledBack: [3, 6.7, 1.5],
      lost: [0, 6.7, 1.6],
    },
    isRoomy: true,
    usual: ['pending', 'beginning', 'open', 'committing', 'committed'],
    summaryPlace: [0, 8.15, 1, 3],
  },
];
