import { spawn } from 'node:child_process';
import type { Check } from './audit.js';

/** Gives a function that prints one row of a table, with the headings above every twentieth. */
export function table(): (row: Record<string, number>) => void {
  let printed = 0;
  return (row) => {
    const line = (cell: (key: string) => unknown): string =>
      Object.keys(row)
        .map((key) => String(cell(key)).padStart(key.length))
        .join('  ');
    if (printed++ % 20 === 0) console.log(`\n${line((key) => key)}`);
    console.log(line((key) => row[key]));
  };
}

export function printCheck({ passed, claim, evidence }: Check): void {
  console.log(`${passed ? 'ok    ' : 'FAILED'}  ${claim}: ${evidence}`);
}

/** Where there is nobody to look, or no browser to be found, the printed address will have to do. */
export function openInBrowser(url: string): void {
  console.log(`The dashboard is at ${url}`);
  if (!process.stdout.isTTY) return;
  const openers: Partial<Record<NodeJS.Platform, string>> = { darwin: 'open', win32: 'explorer' };
  spawn(openers[process.platform] ?? 'xdg-open', [url], { stdio: 'ignore', detached: true })
    .on('error', () => {})
    .unref();
}
