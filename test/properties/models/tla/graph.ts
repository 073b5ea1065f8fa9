import { parseValues } from './checker.js';

/** A closed pool's machine has no connecting region. */
export const textOf = ({ conn, shelf, queue, lease, dead, stale, unclean, lending, link }) =>
  JSON.stringify({
    conn,
    shelf,
    queue,
    lease,
    dead,
    stale,
    unclean,
    lending,
    link: lending !== 'closed' && link,
  });

/** Equal for states that differ only in the names of their owners. */
export function shapeOf(state) {
  const { queue, lease, dead } = state;
  const holders = Object.keys(lease).filter((owner) => lease[owner] !== 0);
  return textOf({
    ...state,
    queue: queue.map((owner) => dead.includes(owner)),
    lease: holders.map((owner) => [lease[owner], dead.includes(owner)]).sort(),
    dead: undefined,
  });
}

/** The steps of the checker's graph that change the pool. */
export function stepsOf(dot) {
  const pools = new Map();
  for (const [, id, label] of dot.matchAll(/^\s*(s\d+) \[label=(".*")/gm)) {
    pools.set(id, parseValues(JSON.parse(label)).pool);
  }
  return [...dot.matchAll(/(s\d+) -> (s\d+)(?: \[label="(\w+)")?/g)]
    .map(([, from, to, action]) => ({ from: pools.get(from), action, to: pools.get(to) }))
    .filter(({ from, to }) => textOf(from) !== textOf(to));
}
