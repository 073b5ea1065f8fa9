const [WIDTH, HEIGHT] = [760, 340];
const [LEFT, RIGHT, TOP, BOTTOM] = [56, 520, 48, 290];
/** Lines that lie on top of each other can be told apart by their dashes. The last is ours. */
const STYLES = [
  'stroke="#b6bfc9" stroke-width="5"',
  'stroke="#59636e" stroke-width="2" stroke-dasharray="7 5"',
  'stroke="#bf5b04" stroke-width="2" stroke-dasharray="2 4"',
  'stroke="#1f7a5c" stroke-width="3"',
];

/** For each pool, the share of the capacity that is answered in time, by load on a logarithmic scale. */
export function plot(loads, lines) {
  const [least, most] = [Math.min(...loads), Math.max(...loads)];
  const x = (load) =>
    (LEFT + (RIGHT - LEFT) * (Math.log(load / least) / Math.log(most / least) || 0)).toFixed(1);
  const y = (share) => (BOTTOM - (BOTTOM - TOP) * share).toFixed(1);
  const grid = [0, 0.25, 0.5, 0.75, 1].map(
    (share) => `<path d="M${LEFT} ${y(share)}H${RIGHT}" stroke="#e6eaef"/>
<text x="${LEFT - 8}" y="${y(share)}" dy="4" text-anchor="end">${100 * share}%</text>`,
  );
  const ticks = loads.map(
    (load) => `<text x="${x(load)}" y="${BOTTOM + 18}" text-anchor="middle">${load}×</text>`,
  );
  const curves = lines.map(({ name, shares }, index) => {
    const points = shares.map((share, place) => `${x(loads[place])},${y(share)}`).join(' ');
    const legendY = TOP + 24 * (lines.length - 1 - index);
    return `<polyline points="${points}" fill="none" ${STYLES[index]}/>
<path d="M${RIGHT + 16} ${legendY}h26" ${STYLES[index]}/>
<text x="${RIGHT + 48}" y="${legendY + 4}">${name}</text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" width="${WIDTH}" height="${HEIGHT}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#1f2328">
<title>Calls answered within a second, by load and pool</title>
<rect width="${WIDTH}" height="${HEIGHT}" rx="6" fill="#fff"/>
<text x="16" y="26" font-size="14" font-weight="600">Calls answered within a second, as a share of the capacity</text>
${[...grid, ...ticks, ...curves].join('\n')}
<text x="${(LEFT + RIGHT) / 2}" y="${HEIGHT - 12}" text-anchor="middle" fill="#59636e">Load, as a multiple of the capacity</text>
</svg>
`;
}
