// What the dashboard costs a process that makes 100,000 checkouts a second: npm run bench:dashboard [seconds]
// Each case runs for two stretches of `seconds`. The dashboard keeps a minute, so the default fills its rings.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { cpus } from 'node:os';

const seconds = Number(process.argv[2] ?? 60);
if (!(seconds > 0)) throw new Error('The argument is the length of a stretch: give a number of seconds.');

interface Stretch {
  made: number;
  elapsedMs: number;
  cpuMs: number;
  retainedMb: number;
}

/** Asks as often as the page does. */
function watch(url: string, answerTimes: number[]): NodeJS.Timeout {
  const ask = async (): Promise<void> => {
    const askedAt = performance.now();
    await (await fetch(`${url}report.json`)).json();
    answerTimes.push(performance.now() - askedAt);
  };
  // The last request may be cut off by the end of the run.
  return setInterval(() => void ask().catch(() => {}), 500);
}

/** Asks as often, but never reads, and comes back whenever it is cut off. */
function stall(url: string): NodeJS.Timeout {
  const open = () =>
    connect(Number(new URL(url).port), '127.0.0.1')
      .pause()
      .unref()
      .on('error', () => {});
  let socket = open();
  return setInterval(() => {
    if (socket.destroyed) socket = open();
    socket.write('GET /report.json HTTP/1.1\r\nHost: localhost\r\n\r\n');
  }, 500);
}

async function measure(mode: 'off' | 'no viewer' | 'a viewer' | 'a stalled viewer') {
  const child = fork(new URL('load.js', import.meta.url), [mode, String(seconds)], {
    execArgv: ['--expose-gc'],
  });
  const [{ url }] = await once(child, 'message');
  const answerTimes: number[] = [];
  const viewer =
    mode === 'a viewer' ? watch(url, answerTimes) : mode === 'a stalled viewer' ? stall(url) : undefined;
  child.send('start');
  const [[first, second]] = (await once(child, 'message')) as [[Stretch, Stretch]];
  clearInterval(viewer);
  return {
    dashboard: mode,
    'checkouts/s': Math.round((1000 * second.made) / second.elapsedMs),
    '% of a core': +((100 * second.cpuMs) / second.elapsedMs).toFixed(1),
    [`MB at ${seconds} s`]: +first.retainedMb.toFixed(2),
    [`MB at ${2 * seconds} s`]: +second.retainedMb.toFixed(2),
    'median answer, ms': answerTimes.sort((a, b) => a - b)[answerTimes.length >> 1]?.toFixed(0) ?? '',
  };
}

console.log(`Node ${process.version}, ${cpus().length} cores of ${cpus()[0]?.model}`);
// Side by side, so that all cases see the same machine. Each is mostly idle, and is charged only its own CPU time.
console.table(
  await Promise.all((['off', 'no viewer', 'a viewer', 'a stalled viewer'] as const).map(measure)),
);
