// Applications match on pg.Pool's messages, so ours begin with them.
export const AFTER_END = 'Cannot use a pool after calling end on the pool';
export const SECOND_END = 'Called end on pool more than once';
export const TIMEOUT = 'timeout exceeded when trying to connect';
export const SECOND_RELEASE = 'Release called on client which has already been released to the pool';
