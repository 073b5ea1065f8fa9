import type { Box, Line } from './geometry.js';

type Attributes = Record<string, string | number | undefined>;

export const escape = (text: string): string => text.replace(/[&<>"]/g, (mark) => `&#${mark.charCodeAt(0)};`);

/** `children` are markup. */
export function tag(name: string, attributes: Attributes, ...children: string[]): string {
  const written = Object.entries(attributes)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => ` ${key}="${typeof value === 'number' ? +value.toFixed(1) : escape(value!)}"`);
  const inner =
    name === 'g' || name === 'svg' ? ['', ...children.filter(Boolean), ''].join('\n') : children.join('');
  return `<${name}${written.join('')}${inner ? `>${inner}</${name}>` : '/>'}`;
}

export function rect({ left, top, right, bottom }: Box, kind: string, radius: number): string {
  return tag('rect', { class: kind, x: left, y: top, width: right - left, height: bottom - top, rx: radius });
}

export function text(content: string, kind: string, x: number, y: number, anchor?: string): string {
  return tag('text', { class: kind, x, y, 'text-anchor': anchor }, escape(content));
}

/** The head is drawn, and not a marker, so that it takes the line's colour in every browser. */
export function arrow({ x1, y1, x2, y2 }: Line, size: number): string {
  const [dx, dy] = [Math.sign(x2 - x1) * size, Math.sign(y2 - y1) * size];
  const [x, y] = [x2 - dx, y2 - dy];
  const points = [x2, y2, x - dy / 2, y - dx / 2, x + dy / 2, y + dx / 2].map((each) => +each.toFixed(1));
  return tag('line', { x1, y1, x2: x, y2: y }) + tag('polygon', { points: points.join(' ') });
}

export function picture({ left, top, right, bottom }: Box, label: string, ...children: string[]): string {
  const [width, height] = [Math.ceil(right - left), Math.ceil(bottom - top)];
  const viewBox = [Math.floor(left), Math.floor(top), width, height].join(' ');
  const attributes = { xmlns: 'http://www.w3.org/2000/svg', class: 'chart', viewBox, width, height };
  const note = '<!-- Made from src/machines by `npm run statecharts`. -->';
  return `${tag('svg', { ...attributes, role: 'img', 'aria-label': label }, note, ...children)}\n`;
}

/** Breaks between `words`, into lines of about `width` in a sans-serif font of `fontSize`. */
export function wrap(words: readonly string[], width: number, fontSize: number): string[] {
  const widthOf = (line: string): number =>
    fontSize * (0.5 * line.length + 0.22 * line.replace(/[^A-Z_→]/g, '').length);
  const lines: string[] = [];
  for (const word of words.filter(Boolean)) {
    const longer = `${lines.at(-1)} ${word}`;
    if (lines.length > 0 && widthOf(longer) <= width) lines[lines.length - 1] = longer;
    else lines.push(word);
  }
  return lines;
}
