// Each fault is [what is wrong, the text to find, what to put in its place].
export const runtimeFaults = {
  'src/runtime/connection/actions.ts': [
    [
      'the newest waiter is served first',
      'slot.claimant ?? slot.core.queue.first!',
      'slot.claimant ?? slot.core.queue.last!',
    ],
    [
      'a waiter is skipped for onCheckout',
      'slot.core.queue.first!.claim(slot)',
      '(slot.core.queue.first!.next ?? slot.core.queue.first!).claim(slot)',
    ],
    [
      'a slot is freed twice',
      'slot.core.slots.delete(slot);',
      'slot.core.slots.delete(slot);\n    slot.core.census.tally[0]!++;',
    ],
  ],
  'src/runtime/connection/jobs.ts': [
    [
      'a socket that arrives late is never closed',
      'return core.step(() => closeStray(core, connection));',
      'return;',
    ],
    [
      'onConnect is not run again after a reset',
      "result !== 'session-kept' && !(await setUp(slot, task))",
      'false',
    ],
    [
      'a ping that gives false counts as an answer',
      '(await slot.core.adapter.ping!(slot.connection)) === false',
      '(await slot.core.adapter.ping!(slot.connection)) === null',
    ],
    [
      'a ping postpones the idle timeout',
      '      slot.activeAt = slot.core.now;',
      '      slot.idleSince = slot.activeAt = slot.core.now;',
    ],
  ],
  'src/runtime/connection/slot.ts': [['a query in flight does not count as dirt', ' || hasCallInFlight', '']],
  'src/runtime/connection/task.ts': [
    [
      'the timer of finished work is left running',
      '    const slot = this.#slot;\n    this.#timer?.cancel();',
      '    const slot = this.#slot;',
    ],
    [
      'a late answer is taken for that of the present work',
      '    if (!this.isCurrent) return;\n    const slot',
      '    const slot',
    ],
  ],
  'src/runtime/leases/lease.ts': [
    [
      'a view outlives its lease',
      'if (fence === undefined) return false;',
      'if (fence === undefined || !fence.busy) return false;',
    ],
    ['a second release goes unnoticed', "ending === 'released' || ", ''],
  ],
  'src/runtime/leases/loan.ts': [
    [
      "a late release checks in the next borrower's connection",
      '    if (this.ending !== undefined) return;\n    const { slot } = this;',
      '    const { slot } = this;',
    ],
    ['a stolen lease is not reported', "if (!this.slot.is('forgotten')) this.report(reason);", ''],
  ],
  'src/runtime/leases/pin.ts': [
    ['shares outlive their pin', 'for (const share of this.shares) share.revoke(reason, cause);', ''],
  ],
  'src/runtime/owners/owner.ts': [
    [
      "an owner's end steals from its running blocks",
      "if (ending !== 'owner-ended' || !loan.isForHold) loan.steal",
      'loan.steal',
    ],
    [
      "an owner's end leaves its checkouts waiting",
      'this.#waiters?.forEach((waiter) => waiter.aborted(this.refusal()));',
      '',
    ],
    ["an owner's end keeps its sticky connection", 'this.#stickies?.forEach((hold) => hold.unstick());', ''],
  ],
  'src/runtime/blocks/hold.ts': [
    [
      'releaseConnection() takes the connection from a running block',
      "if (this.#blocks === 0) this.loan?.checkIn('returned');",
      "this.loan?.checkIn('returned');",
    ],
  ],
  'src/runtime/blocks/block.ts': [
    ['a new owner inherits a block', '(block.owner === scope!.owner || block.hold.loan?.pin)', 'true'],
    ['blocks under a pin do not take turns', 'await block.takeTurn(pin.turns, patience);', ''],
  ],
  'src/runtime/blocks/turns.ts': [
    [
      'sibling blocks run at once',
      'return !this.#isTaken && (this.#isTaken = true);',
      'return (this.#isTaken = true);',
    ],
    [
      'the last sibling gets the next turn',
      'const [next] = this.#line ?? [];',
      'const next = [...(this.#line ?? [])].at(-1);',
    ],
  ],
  'src/runtime/blocks/transaction.ts': [
    ['a block runs on its own during a rollback', 'frame.failure = { cause };', ''],
    ['a transaction does not wait for the blocks inside it', '.finally(() => childrenDone(outer))', ''],
    [
      'a transaction resolves though the server rolled back',
      '(await commit(hold.connection)) !== false',
      '(await commit(hold.connection)) !== null',
    ],
  ],
  'src/runtime/waiting/waiter.ts': [
    ['a listener is left on the signal', 'if (request?.signal) unwatchAbort(request.signal, this);', ''],
    [
      'a waiter that is put back loses its place',
      'this.core.queue.restore(this);',
      'this.core.queue.push(this);',
    ],
  ],
  'src/runtime/waiting/deadlines.ts': [
    ['a shorter timeout waits for a longer one', ' || waiter.deadline < this.#ringsAt', ''],
    ['dead owners are not reaped for those who wait', '      reapRoutinely(core);\n', ''],
    [
      'an idle pool keeps the process alive',
      'if (--this.#watched === 0) this.#timer?.unref();',
      'this.#watched--;',
    ],
  ],
  'src/runtime/pool/actions.ts': [
    [
      'idle connections are reused first in, first out',
      "slots[slots.length - 1]!.send('REQUEST')",
      "slots[0]!.send('REQUEST')",
    ],
  ],
  'src/runtime/pool/closing.ts': [
    ["the reaper's timer is left running after close", '  stopReaping(core);\n', ''],
    ['close never steals', "    slot.loan?.steal('pool-closed');\n", ''],
  ],
  'src/runtime/pool/events.ts': [
    [
      'a listener that rejects goes unhandled',
      "if (typeof result?.then === 'function') result.then(undefined, fail);",
      '',
    ],
  ],
  'src/runtime/pool/snapshots.ts': [
    ['stat() counts the dead as busy too', 'census.open - census.idle - dead', 'census.open - census.idle'],
  ],
  'src/runtime/reaper/reap.ts': [
    [
      'an old lease is taken for forgotten while it is still held',
      'if (loan.lease === undefined) return',
      'if (loan.lease === undefined || core.now - loan.since > 500) return',
    ],
    [
      'a forgotten lease is never taken back for a waiter',
      '  if (core.queue.length > 0) takeBackForgotten(core);\n',
      '',
    ],
  ],
  'src/runtime/reaper/steps.ts': [
    ['the reaper flushes below minSize', 'core.census.open - floor', 'core.census.open'],
  ],
};
