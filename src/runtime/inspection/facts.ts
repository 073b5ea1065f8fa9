import type { ConnectionFacts, PoolFacts } from '../../machines/index.js';

// The live facts are the slot and the census themselves, which lead to the driver's connection and its
// credentials. So each fact is copied by name, and the compiler asks for any that a machine gains.

export function copyConnectionFacts(live: ConnectionFacts): ConnectionFacts {
  return {
    hasSocket: live.hasSocket,
    uses: live.uses,
    maxUses: live.maxUses,
    overAge: live.overAge,
    retired: live.retired,
    unproven: live.unproven,
    dirty: live.dirty,
    resettable: live.resettable,
    fenced: live.fenced,
    irreplaceable: live.irreplaceable,
    checkoutHook: live.checkoutHook,
    checkinHook: live.checkinHook,
    claimed: live.claimed,
  };
}

export function copyPoolFacts(live: PoolFacts): PoolFacts {
  return {
    size: live.size,
    maxWaiting: live.maxWaiting,
    automaticReconnect: live.automaticReconnect,
    occupied: live.occupied,
    vacant: live.vacant,
    connecting: live.connecting,
    open: live.open,
    idle: live.idle,
    coming: live.coming,
    held: live.held,
    cleaning: live.cleaning,
    closing: live.closing,
    waiting: live.waiting,
    impatient: live.impatient,
    wanted: live.wanted,
    exclusives: live.exclusives,
    heldByCaller: live.heldByCaller,
    forced: live.forced,
    newcomerImpatient: live.newcomerImpatient,
    failurePermanent: live.failurePermanent,
  };
}
