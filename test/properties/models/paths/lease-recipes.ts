const IRREPLACEABLE = { isIrreplaceable: () => true };
const OWNER_IS_GONE = /OWNER_ENDED|ABANDON/;

/** A transaction whose rollback fails takes its connection down with it. */
const FAILED_ROLLBACK = 'transaction doomed @, answer, throw doomed, refuse';
const discardShared = (source, moves) => ({
  [`${source} --DISCARD [isIrreplaceable]`]: { adapter: IRREPLACEABLE, moves, reason: 'broken' },
  [`${source} --DISCARD`]: { moves, reason: 'broken' },
});

/**
 * The lease is that of the call `it`, and waits until `first` is released. In moves, `@` stands for the call that
 * has the use of it: `it`, or the block `joiner` that shares a sticky connection.
 *
 * Besides the usual, a recipe may have the `reason` that the `checkin` event must give, and that of a `leak`. It is
 * `supervised` if the owner must be a request's.
 */
export const RECIPES = {
  SHARE: 'block it',
  STICK: 'stick it',
  GRANT: 'release first',
  SERVE_ALONG: 'serveAlong',
  REFUSE: 'timeOut',
  'waiting --OWNER_DIED': { neverAfter: OWNER_IS_GONE, moves: 'abort' },
  'waiting --OWNER_ENDED': { neverAfter: OWNER_IS_GONE, moves: 'end' },
  'waiting --OWNER_ENDED [hasSparedBlocks]': {
    onlyAfter: /(SHARE|STICK)--> \w+$/,
    supervised: true,
    instead: { 'stick it': 'stick it, block joiner' },
    moves: 'end',
  },
  // A block that asked for the lease itself gives up by REFUSE.
  'forBlocks --BLOCKS_DONE': { onlyAfter: /STICK/, moves: 'giveUp joiner' },

  // A pin has no owner.
  'held --OWNER_DIED': {
    neverAfter: /--PIN|OWNER_ENDED|ABANDON/,
    moves: 'abort',
    reason: 'owner-aborted',
    leak: 'owner-aborted',
  },
  'held --STEAL': { moves: 'force, ring deadline', reason: 'disconnected', leak: 'disconnected' },
  // An owner's own disconnect() waits for its blocks, as for anybody's.
  'held --REVOKE': { onlyAfter: /by(Caller|Owner)$/, moves: 'disconnectAsOwner', reason: 'disconnected' },
  'held --BROKEN': { moves: 'break', reason: 'broken' },
  'held --REMOVE': { neverAfter: /--PIN|FORGOTTEN/, moves: 'remove', reason: 'removed' },

  'byCaller --RELEASE': { moves: 'release it', reason: 'released' },
  'byCaller --DISCARD': { moves: 'discard it', reason: 'discarded' },
  'byCaller --OWNER_ENDED': { moves: 'end', reason: 'owner-ended', leak: 'owner-ended' },
  'byCaller --PIN': { instead: { 'checkout it': 'pin it' }, moves: 'answer' },
  FORGOTTEN: { moves: 'forget, ring reaper', leak: 'forgotten' },

  'byBlocks --BLOCKS_DONE': { moves: 'return @', reason: 'returned' },
  ...discardShared('byBlocks', FAILED_ROLLBACK),

  'UNSTICK [hasBlocks]': 'block joiner, unstick',
  UNSTICK: { moves: 'unstick', reason: 'returned' },
  'byOwner --OWNER_ENDED [hasBlocks]': 'block joiner, end',
  'byOwner --OWNER_ENDED': { moves: 'end', reason: 'returned' },
  'ABANDON [hasBlocks]': { supervised: true, moves: 'block joiner, abandon' },
  ABANDON: { supervised: true, moves: 'abandon', reason: 'owner-aborted' },
  ...discardShared('byOwner', FAILED_ROLLBACK),

  'pinned --RELEASE': { moves: 'release it, answer', reason: 'returned' },
  'pinned --DISCARD': { moves: 'release it, refuse', reason: 'broken' },
  TAINT: 'checkout guest, discard guest',
  'tainted --RELEASE': { moves: 'release it, answer', reason: 'unpinned' },
  ...discardShared('tainted', 'release it, refuse'),

  'forgotten --STEAL': { moves: 'reap', reason: 'forgotten' },
  'forgotten --OWNER_DIED': { neverAfter: OWNER_IS_GONE, moves: 'abort', reason: 'owner-aborted' },
  'forgotten --OWNER_ENDED': { neverAfter: OWNER_IS_GONE, moves: 'end', reason: 'owner-ended' },
};
