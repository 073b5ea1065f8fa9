// Each fault is [what is wrong, the text to find, what to put in its place].
export const machineFaults = {
  'src/machines/connection.ts': [
    [
      'a stolen connection is lent without a reset',
      "{ guard: 'isSafeToRecover', target: 'resetting' }",
      "{ guard: 'isSafeToRecover', target: 'idle' }",
    ],
    [
      'a stolen connection with no fence is reset and lent again',
      'event.fenced && event.resettable',
      'event.resettable',
    ],
    [
      'a dirty connection goes straight back to idle',
      '!event.dirty && !event.checkinHook',
      '!event.checkinHook',
    ],
    [
      'a dirty connection that cannot be reset is kept',
      "  { guard: 'isDirty', target: 'expired', actions: 'closeDirty' },\n",
      "  { guard: 'isDirty', target: 'idle' },\n",
    ],
    [
      'a failed reset counts as a clean one',
      "FAILED: { target: 'expired', actions: 'closeDirty' }",
      'FAILED: finishCheckin',
    ],
    [
      'a silent connection is lent without a ping',
      '!event.unproven && !event.checkoutHook',
      '!event.checkoutHook',
    ],
    ['maxUses is off by one', 'facts.uses >= facts.maxUses', 'facts.uses > facts.maxUses'],
    [
      'an idle connection ignores a break',
      'const whileUnheld = { RETIRE: retire, BROKEN: closeBroken }',
      'const whileUnheld = { RETIRE: retire }',
    ],
    [
      'a close that times out keeps its slot',
      'on: { DONE: vacate, FAILED: vacate, TIMED_OUT: vacate }',
      'on: { DONE: vacate, FAILED: vacate }',
    ],
    [
      'an unanswered ping casts no doubt on the others',
      "['closeUnresponsive', 'suspectSiblings']",
      "['closeUnresponsive']",
    ],
    ['onCheckin is skipped after a reset', 'DONE: finishCheckin', 'DONE: reuse'],
    [
      'a waiter is lost when its connection is retired during onCheckout',
      "['closeRetired', 'requeueClaimant']",
      "['closeRetired']",
    ],
  ],
  'src/machines/pool.ts': [
    ['a freed slot serves no waiter', "  { guard: 'needsConnect', actions: 'requestConnect' },\n", ''],
    [
      'an exclusive operation lets connections pass to waiters',
      "  AVAILABLE: { actions: 'keepIdle' },\n  CLOSE",
      "  AVAILABLE: [handOver, { actions: 'keepIdle' }],\n  CLOSE",
    ],
    ['a backoff never ends', "BACKOFF_OVER: 'probing'", 'BACKOFF_OVER: {}'],
  ],
  'src/machines/pool-guards.ts': [
    ['one connection too many is opened', 'pool.occupied < pool.size', 'pool.occupied <= pool.size'],
    [
      'closing slots are not counted against size',
      'pool.occupied < pool.size',
      'pool.occupied - pool.closing < pool.size',
    ],
    [
      'one connect under way is not counted',
      'pool.waiting > pool.coming',
      'pool.waiting > 0 && pool.waiting >= pool.coming',
    ],
    [
      'a waiter is left to a connect while a connection is idle',
      'event.waiting > event.coming - event.connecting',
      'event.waiting > event.coming',
    ],
    [
      'the queue takes one waiter too many',
      'event.cleaning) >= event.maxWaiting',
      'event.cleaning) > event.maxWaiting',
    ],
    [
      'an exclusive operation steals without force',
      'isForced: ({ event }) => event.forced',
      'isForced: () => true',
    ],
    [
      'close resolves while sockets are closing',
      'event.occupied + event.vacant + event.waiting === 0',
      'event.open + event.vacant + event.waiting === 0',
    ],
    [
      'an outage is retried by every waiter at once',
      'hasNoConnectUnderWay: ({ event }) => event.connecting === 0',
      'hasNoConnectUnderWay: () => true',
    ],
    [
      'a permanent error fails a waiter whom an open connection could serve',
      'event.failurePermanent && event.open === 0',
      'event.failurePermanent',
    ],
  ],
};
