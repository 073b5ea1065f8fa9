export const PREFIX = 'db.client.connection.';
export const POOL_NAME = `${PREFIX}pool.name`;
export const STATE = `${PREFIX}state`;

/** The conventions keep their prefix to themselves. */
export const OWN_PREFIX = 'leasehold.pool.';
export const REASON = 'reason';
