function movesOfOwner(world, name) {
  const borrower = world.named(name);
  if (!borrower?.isActive) return ['checkout'];
  if (borrower.isDead) return [];
  const { state, style, hasEnded } = borrower;
  const endings = hasEnded ? [] : ['abort', 'end', 'die'];
  if (state === 'waiting') return style === 'sticky' ? endings : ['giveUp', ...endings];
  return ['release', 'releaseDirty', ...(style === 'lease' ? ['discard', 'remove'] : []), ...endings];
}

function movesOfServer({ server }, { calls = server.liveCalls, rank = (socket) => socket.id }) {
  // A call that the pool has given up on may still be answered. One at a time keeps the world finite.
  const mayTimeOut = calls.every((call) => server.isAwaited(call));
  const answers = calls
    .sort((x, y) => rank(x.socket) - rank(y.socket))
    .flatMap((call) =>
      ['answer', 'fail', ...(mayTimeOut ? ['timeOut'] : [])].map(
        (verb) => `${verb} ${call.kind} ${call.socket.id}`,
      ),
    );
  const open = server.sockets.filter(({ phase }) => phase === 'open').sort((x, y) => rank(x) - rank(y));
  return [...answers, ...open.map(({ id }) => `break ${id}`)];
}

/** Matches the moves that begin with any of these words. */
export const kinds = (...beginnings) => new RegExp(`^(?:${beginnings.join('|')})(?: |$)`);

/** Every move that can be made now, of those that `allowed` matches. */
export function movesOf(world, owners, allowed, serverOptions = {}) {
  const { clock, closing, exclusive, waiters } = world;
  const moves = [
    ...owners.flatMap((name) => movesOfOwner(world, name).map((verb) => `${verb} ${name}`)),
    ...movesOfServer(world, serverOptions),
    ...['backoff', 'deadline'].filter((kind) => clock.find(kind)).map((kind) => `ring ${kind}`),
    ...(waiters.length > 0 ? ['timeOutOldest'] : []),
    ...['reap', 'keepAlive', 'flushAll', 'recycle'].map((method) => `call ${method}`),
    ...(closing || exclusive
      ? []
      : ['call disconnect', 'force disconnect', 'call clearReloadableConnections']),
    ...(closing ? [] : ['call close']),
  ];
  return moves.filter((move) => allowed.test(move));
}
