const WIDTH = 760;
const LABELS = 124;
const BARS = 500;
const ROW = 21;

const millions = (rate) => `${(rate / 1e6).toFixed(2)} M`;

function panel({ title, rows }, top) {
  const floor = rows.find(({ name }) => name === 'floor');
  const pools = rows.filter((row) => row !== floor).sort((a, b) => b.median - a.median);
  const scale = BARS / Math.max(...pools.map(({ high }) => high));
  const bars = pools.map(({ name, median, low, high, ratio }, index) => {
    const y = top + 12 + index * ROW;
    const x = (rate) => (LABELS + rate * scale).toFixed(1);
    const isOurs = name === 'leasehold';
    const weight = isOurs ? ' font-weight="600"' : '';
    return `<text x="${LABELS - 8}" y="${y + 12}" text-anchor="end"${weight}>${name}</text>
<rect x="${LABELS}" y="${y}" width="${(median * scale).toFixed(1)}" height="15" rx="2" fill="${isOurs ? '#1f7a5c' : '#b6bfc9'}"/>
<path d="M${x(low)} ${y + 7.5}H${x(high)}" stroke="#1f2328"/>
<text x="${x(high)}" dx="8" y="${y + 12}"${weight}>${millions(median)}${isOurs ? `, ${ratio.toFixed(2)}×` : ''}</text>`;
  });
  const heading = `<text x="16" y="${top}" font-size="14" font-weight="600">${title}</text>
<text x="${WIDTH - 16}" y="${top}" text-anchor="end" fill="#59636e">floor ${millions(floor.median)}</text>`;
  return [heading, ...bars].join('\n');
}

/** Bars of the median, with a line from the lowest round to the highest. */
export function chart(workloads, caption) {
  const panelHeight = 40 + ROW * (workloads[0].rows.length - 1);
  const height = 44 + workloads.length * panelHeight;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" height="${height}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#1f2328">
<title>Checkouts a second, by pool</title>
<rect width="${WIDTH}" height="${height}" rx="6" fill="#fff"/>
${workloads.map((workload, index) => panel(workload, 28 + index * panelHeight)).join('\n')}
<text x="16" y="${height - 14}" fill="#59636e">${caption}</text>
</svg>
`;
}
