import { readFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import type { AnyStateMachine } from 'xstate';
import { CHARTS } from './charts.js';
import { drawGauge } from './gauge.js';
import { drawPoster } from './poster.js';

export const ROOT = new URL('../../', import.meta.url);
const PAGE = 'src/inspect/dashboard/page';

/** Stately's editor imports a call of `createMachine` whose argument is a literal. */
async function forStately(machine: AnyStateMachine): Promise<string> {
  const code = `// Made from src/machines by \`npm run statecharts\`. Paste it into Import in Stately's editor.
    import { createMachine } from 'xstate';

    export const machine = createMachine(${JSON.stringify(machine.config)});`;
  return format(code, { ...(await resolveConfig(import.meta.url)), parser: 'babel' });
}

/** Each generated file's text, by its path in the repository. */
export async function generate(charts = CHARTS): Promise<Map<string, string>> {
  const style = readFileSync(new URL(`${PAGE}/chart.css`, ROOT), 'utf8').replaceAll('\r', '');
  const files = new Map<string, string>();
  for (const chart of charts) {
    const { id } = chart.machine;
    files.set(`models/statecharts/${id}.svg`, drawPoster(chart, `\n${style}`));
    files.set(`models/statecharts/${id}.js`, await forStately(chart.machine));
    files.set(`${PAGE}/${id}.svg`, drawGauge(chart));
  }
  return files;
}
