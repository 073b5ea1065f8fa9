/** For `fakeServer`: a connection is doing whatever the test has put in its `activity`. */
export const WITH_ACTIVITY = { activity: (connection) => connection.activity };

/** Gives a lease that sits idle in a transaction. Its server id is 4700 plus the number of its connection. */
export async function leaveOpen(pool, options?) {
  const lease = await pool.checkout(options);
  lease.connection.activity = {
    statement: "update orders set card = 'secret'",
    running: false,
    since: performance.now(),
    inTransaction: true,
    serverId: 4700 + lease.connection.id,
  };
  return lease;
}
