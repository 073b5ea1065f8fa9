// Each fault is [what is wrong, the text to find, what to put in its place].
export const runtimeFaults = {
  'src/machines/lease.ts': [
    [
      'releaseConnection() takes the connection from a running block',
      'UNSTICK: unstick',
      'UNSTICK: returned',
    ],
  ],
  'src/runtime/events.ts': [
    [
      'a listener that rejects goes unhandled',
      "if (typeof result?.then === 'function') result.then(undefined, fail);",
      '',
    ],
  ],
  'src/runtime/leases/actions.ts': [
    ['a stolen lease is not reported', 'lease.report(reason!)', 'reason'],
    [
      'a listener is left on the signal',
      'if (particulars?.signal) unwatchAbort(particulars.signal, lease);',
      '',
    ],
  ],
  'src/runtime/leases/lease.ts': [
    [
      'a view outlives its lease',
      'if (views === undefined) return false;',
      'if (views === undefined || !views.busy) return false;',
    ],
    ['a second release goes unnoticed', "reason === 'released' || ", ''],
    [
      "a late release checks in the next borrower's connection",
      'refuseSecondEnd(this.#record);',
      'refuseSecondEnd(this.#record);\n    if (this.#record.ending) this.#record.slot!.checkIn();',
    ],
  ],
  'src/runtime/pool/actions.ts': [
    [
      'idle connections are reused first in, first out',
      "slots[slots.length - 1]!.send('REQUEST')",
      "slots[0]!.send('REQUEST')",
    ],
    ["the reaper's timer is left running after close", 'pool.reaping.stop();', ''],
  ],
  'src/runtime/pool/closing.ts': [
    ['close never steals', "slot.lease?.send('STEAL', { reason: 'pool-closed' });", ''],
  ],
  'src/runtime/pool/snapshots.ts': [
    ['stat() counts the dead as busy too', 'counts.open - counts.idle - dead', 'counts.open - counts.idle'],
  ],
  'src/runtime/reaper/chores.ts': [
    ['the reaper flushes below minSize', 'pool.counts.open - floor', 'pool.counts.open'],
  ],
  'src/runtime/reaper/reap.ts': [
    [
      'an old lease is taken for forgotten while it is still held',
      'lease.borrower === undefined &&',
      '(lease.borrower === undefined || steps.now - lease.since > 500) &&',
    ],
    [
      'a forgotten lease is never taken back for a waiter',
      'if (pool.queue.length > 0) takeBackForgotten(pool);',
      '',
    ],
  ],
  'src/runtime/slots/actions.ts': [
    [
      'the newest waiter is served first',
      'slot.claimant ?? slot.host.queue.first!',
      'slot.claimant ?? slot.host.queue.last!',
    ],
    [
      'a waiter is skipped for onCheckout',
      '(slot.claimant = queue.first!)',
      '(slot.claimant = queue.first!.next ?? queue.first!)',
    ],
    [
      'a slot is freed twice',
      'slot.host.slots.delete(slot);',
      'slot.host.slots.delete(slot);\n    slot.host.counts.tally[0]!++;',
    ],
    ['a waiter that is put back loses its place', 'queue.restore(waiter);', 'queue.push(waiter);'],
  ],
  'src/runtime/slots/jobs.ts': [
    [
      'a socket that arrives late is never closed',
      'return steps.run(() => closeStray(slot.host, connection));',
      'return;',
    ],
    [
      'onConnect is not run again after a reset',
      "result !== 'session-kept' && !(await setUp(slot, task))",
      'false',
    ],
    [
      'a ping that gives false counts as an answer',
      'ping!(slot.connection)) === false',
      'ping!(slot.connection)) === null',
    ],
    [
      'a ping postpones the idle timeout',
      '      slot.activeAt = slot.host.steps.now;',
      '      slot.idleSince = slot.activeAt = slot.host.steps.now;',
    ],
  ],
  'src/runtime/slots/slot.ts': [
    ['a query in flight does not count as dirt', 'this.dirty = hasCallInFlight;', 'this.dirty = false;'],
  ],
  'src/runtime/slots/task.ts': [
    ['the timer of finished work is left running', 'this.#slot;\n    this.cancel();', 'this.#slot;'],
    [
      'a late answer is taken for that of the present work',
      '    if (!this.isCurrent) return;\n    const slot',
      '    const slot',
    ],
  ],
  'src/runtime/steps.ts': [['a freeze goes unnoticed', 'this.thaw(frozenMs - this.frozenMs);', '']],
  'src/runtime/waiting/deadlines.ts': [
    ['a shorter timeout waits for a longer one', ' || dueAt < this.ringsAt', ''],
    ['dead owners are not reaped for those who wait', 'this.duties.reap();', ''],
    ['an idle pool keeps the process alive', 'this.timer?.unref();', ''],
  ],
  'src/scopes/block.ts': [
    ['a new owner inherits a block', '(block.owner === scope!.owner || block.lease.pin)', 'true'],
    [
      'a block runs on its own during a rollback',
      "if (rule !== 'handOn' && innermost.owner === scope!.owner) return transaction;",
      '',
    ],
  ],
  'src/scopes/guest-slot.ts': [
    [
      'shares outlive their pin',
      "for (const guest of this.#guests.keys()) guest.send('REVOKE', ending);",
      '',
    ],
  ],
  'src/scopes/owner.ts': [
    [
      "an owner's end steals from its running blocks",
      "if (lease.is('held')) lease.send(event,",
      "if (lease.is('held')) lease.send(lease.is('byBlocks') ? 'STEAL' : event,",
    ],
    [
      "an owner's end leaves its checkouts waiting",
      "lease.is('waiting') && lease.send(event,",
      'false && lease.send(event,',
    ],
    [
      "an owner's end keeps its sticky connection",
      "if (lease.is('held')) lease.send",
      "if (lease.is('held') && !isCheckin) lease.send",
    ],
  ],
  'src/scopes/run-block.ts': [
    ['blocks under a pin do not take turns', 'await block.takeTurn(pin.turns, patience);', ''],
  ],
  'src/scopes/drive-transaction.ts': [
    ['a transaction resolves though the server rolled back', 'answer === false', 'answer === null'],
  ],
  'src/scopes/scope.ts': [
    [
      "a block of one pool reuses another pool's connection",
      'scope?.blocks.find((block) => block.lender === lender)',
      'scope?.blocks.at(-1)',
    ],
  ],
  'src/scopes/transaction.ts': [
    ['a transaction does not wait for the blocks inside it', 'return branches + (', 'return ('],
  ],
  'src/scopes/turns.ts': [
    ['sibling blocks run at once', 'if (this.#holder === undefined) return void', 'return void'],
    [
      'the last sibling gets the next turn',
      'const next = this.#line?.values().next().value;',
      'const next = [...(this.#line ?? [])].at(-1);',
    ],
  ],
};
