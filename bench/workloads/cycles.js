import { throughput } from '../measure.js';
import { pools } from '../pools.js';

export async function checkouts(name, borrowers) {
  const { acquire, release } = await pools[name]();
  const loop = async (more) => {
    while (more()) release(await acquire());
  };
  // A turn must be long enough to go round the queue several times.
  return {
    rate: await throughput(
      borrowers,
      loop,
      borrowers > 1000 ? { warmUpTurns: 2, turns: 4, turnMs: 400 } : {},
    ),
  };
}

/** Leasehold alone is fenced: no peer has the feature. */
export async function checkoutsWithCall(name) {
  const { acquire, release, connectionOf } = await pools[name]({ fenced: true });
  const rate = await throughput(1, async (more) => {
    while (more()) {
      const held = await acquire();
      connectionOf(held).call();
      release(held);
    }
  });
  return { rate };
}

export async function blocks(name) {
  const { use } = await pools[name]();
  const work = async (connection) => connection.call();
  const rate = await throughput(1, async (more) => {
    while (more()) await use(work);
  });
  return { rate };
}

export async function owners(name) {
  const { runAsOwner } = await import('leasehold');
  const { acquire, release, pool } = await pools.leasehold();
  const sticky = () => pool.connection();
  const plain = async (more) => {
    while (more()) release(await acquire());
  };
  const loops = {
    'checkout, no owner': plain,
    'checkout, inside an owner': (more) => runAsOwner(() => plain(more)),
    'a new owner and its connection()': async (more) => {
      while (more()) await runAsOwner(sticky);
    },
  };
  return { rate: await throughput(1, loops[name]) };
}

/** The pools that are not busy have been used, and so compete for the cap. */
export async function tenants(count) {
  const { createRegistry } = await import('leasehold');
  const adapter = { connect: () => ({}), disconnect() {} };
  const loopOver = (pools) => {
    let turn = 0;
    return async (more) => {
      while (more()) (await pools[turn++ % pools.length].checkout()).release();
    };
  };
  const establish = async (maxConnections) => {
    const registry = createRegistry({ maxConnections });
    const pools = Array.from({ length: count }, (_, shard) =>
      registry.establish({ adapter, shard: `${shard}` }),
    );
    for (const pool of pools) (await pool.checkout()).release();
    return pools;
  };
  const rate = await throughput(10, loopOver((await establish(20)).slice(0, 10)));
  // Fewer connections than pools in both cases, so that each checkout has to make room.
  return { rate, rateOfTurns: await throughput(1, loopOver(await establish(5))) };
}
