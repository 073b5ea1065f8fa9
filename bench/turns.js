// A shared machine changes speed from one second to the next. So the entrants of a round run one at a time, in
// short turns, and each meets the same fast and slow spells.
import { fork } from 'node:child_process';
import { once } from 'node:events';

const WORKER = new URL('worker.js', import.meta.url);

/** For a workload: lets every other entrant have a turn. */
export async function passTurn() {
  if (!process.send) return;
  process.send({});
  await once(process, 'message');
}

/** Pauses at the end of each of the task's turns, and returns its result. */
async function* turnsOf([file, name, ...args]) {
  const child = fork(WORKER, [file, name, JSON.stringify(args)], { execArgv: ['--expose-gc'] });
  const closed = once(child, 'close');
  try {
    for (;;) {
      const [message] = await Promise.race([once(child, 'message'), closed]);
      if (message?.result) return await closed.then(() => message.result);
      if (!child.connected) throw new Error(`The workload ${name} of "${args[0]}" failed.`);
      yield;
      child.send('go');
    }
  } finally {
    child.kill();
  }
}

/** Runs each task in a process of its own, and gives their results in the same order. */
export async function runInTurns(tasks) {
  const entrants = tasks.map(turnsOf);
  const results = tasks.map(() => undefined);
  try {
    while (results.includes(undefined)) {
      for (const [index, entrant] of entrants.entries()) results[index] ??= (await entrant.next()).value;
    }
    return results;
  } finally {
    await Promise.all(entrants.map((entrant) => entrant.return()));
  }
}
