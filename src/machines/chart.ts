import type { AnyStateMachine, setup as xstateSetup } from 'xstate';

/** All that a machine is made of. Only these two members of a chart may be read. */
export type Chart = Pick<AnyStateMachine, 'config' | 'implementations'>;

/**
 * XState's `setup`, with its types, except that `createMachine` only keeps what it is given. The runtime needs no
 * more, and loading XState would cost each process a third as much as loading pg. `index.ts` makes the machines.
 */
export const setup = ((implementations: object) => ({
  createMachine: (config: object) => ({ config, implementations }),
})) as unknown as typeof xstateSetup;
