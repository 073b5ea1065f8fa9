/**
 * Where the transaction, `it`, is run. Each has the moves that come before and after its life, and a connection
 * called `outside` that leads to the same session.
 */
export const SETTINGS = {
  'by itself': { before: 'stick outside', start: 'transaction it', after: '' },
  'in a transaction': {
    before: 'stick outside, transaction parent, answer',
    start: 'transaction it parent',
    after: 'return parent',
  },
  'under a pin': {
    before: 'pin pin, answer, stranger outside, stick own',
    start: 'transaction it',
    after: '',
  },
};

const OUTERMOST = ['by itself'];
const SAVEPOINT = ['in a transaction', 'under a pin'];
/** Only a pin keeps the connection of a lease that has ended. */
const PINNED = ['under a pin'];

/** The ways in which the work of a state, ended by `moves`, can turn out to have lost its lease. */
const losing = (source, moves) => ({
  [`${source} --DONE [isDoomedButReachable]`]: { settings: PINNED, moves: `abort, ${moves}` },
  [`${source} --DONE [isDoomed]`]: `break, ${moves}`,
  [`${source} --DONE`]: moves,
});

/** A savepoint that may have been committed puts the transaction around it in doubt, and it then never commits. */
const afterDoubtfulSavepoint = (moves) => ({
  onlyAfter: /--> open/,
  neverAfter: /--> committing/,
  instead: { 'answer begin': 'answer begin, transaction child it, answer, throw child, doubt' },
  moves,
});

/** Besides the usual, a recipe may have the `settings` in which alone it works, and say that it `isRetried`. */
export const RECIPES = {
  BEGIN: 'start',
  DONE: 'answer',
  FAILED: 'refuse',
  'DONE [isRetryable]': { settings: OUTERMOST, moves: 'answer', isRetried: true },

  ...losing('beginning', 'answer'),
  'beginning --DONE': 'answer begin',
  // A broken socket would fail the statement. An owner's death lets it be answered, and takes the connection.
  'beginning --DONE [isDoomed]': { settings: ['by itself', 'in a transaction'], moves: 'abort, answer' },

  ...losing('open', 'return it'),
  'open --DONE [hasBranches]': 'block branch it, return it',
  'open --FAILED [hasBranches]': 'block branch it, throw it',
  'open --FAILED [isReachable]': 'throw it',
  'open --FAILED': 'break, throw it',

  ...losing('finishing', 'return branch'),
  'failing --DONE [isReachable]': 'return branch',
  'failing --DONE': 'break',

  'committing --DONE [isNested]': { settings: ['in a transaction'], moves: 'answer' },
  'committing --DONE': { settings: ['by itself', 'under a pin'], moves: 'answer' },
  'committing --FAILED [isReachableSavepoint]': { settings: SAVEPOINT, moves: 'refuse' },
  'committing --FAILED [isSavepoint]': { settings: SAVEPOINT, moves: 'break' },
  'committing --FAILED [isReachable]': { settings: OUTERMOST, moves: 'refuse' },
  'committing --FAILED': { settings: OUTERMOST, moves: 'loseAnswerAndBreak' },

  'DONE [isInDoubt]': 'doubt',
  'rollingBack --FAILED [isInDoubt]': afterDoubtfulSavepoint('refuse'),
  'lost --DONE [isInDoubt]': afterDoubtfulSavepoint(''),
  'rollingBack --FAILED [isRetryable]': { settings: OUTERMOST, moves: 'refuse', isRetried: true },
  // An owner that was aborted gets no second attempt.
  'lost --DONE [isRetryable]': { settings: OUTERMOST, neverAfter: /beginning --DONE \[/, isRetried: true },
  'lost --DONE': '',
};
