export const PREFIX = 'db.client.connection.';
export const POOL_NAME = `${PREFIX}pool.name`;
export const STATE = `${PREFIX}state`;
