import type { Place } from './charts.js';

export interface Box {
  readonly left: number;
  readonly top: number;
  readonly right: number;
  readonly bottom: number;
}

export interface Grid {
  readonly width: number;
  readonly height: number;
  readonly gapX: number;
  readonly gapY: number;
}

export interface Line {
  readonly x1: number;
  readonly y1: number;
  readonly x2: number;
  readonly y2: number;
}

export function boxAt([column, row, rows = 1, columns = 1]: Place, { width, height, gapX, gapY }: Grid): Box {
  const [pitchX, pitchY] = [width + gapX, height + gapY];
  return {
    left: column * pitchX,
    top: row * pitchY,
    right: (column + columns) * pitchX - gapX,
    bottom: (row + rows) * pitchY - gapY,
  };
}

export function around(boxes: readonly Box[], margin: number, headroom = 0): Box {
  return {
    left: Math.min(...boxes.map((box) => box.left)) - margin,
    top: Math.min(...boxes.map((box) => box.top)) - margin - headroom,
    right: Math.max(...boxes.map((box) => box.right)) + margin,
    bottom: Math.max(...boxes.map((box) => box.bottom)) + margin,
  };
}

const flip = ({ left, top, right, bottom }: Box): Box => ({
  left: top,
  top: left,
  right: bottom,
  bottom: right,
});

/** The least room that an arrow needs between the boxes that it passes. */
const CLEARANCE = 11;

/** Runs through the middle of the widest band in which nothing stands between the two. */
function across(from: Box, to: Box, others: readonly Box[], shift: number): Line | undefined {
  const [near, far] = from.left < to.left ? [from, to] : [to, from];
  let bands = [{ top: Math.max(from.top, to.top), bottom: Math.min(from.bottom, to.bottom) }];
  for (const other of others.filter((box) => box.right > near.right && box.left < far.left)) {
    bands = bands.flatMap(({ top, bottom }) => [
      { top, bottom: Math.min(bottom, other.top - CLEARANCE) },
      { top: Math.max(top, other.bottom + CLEARANCE), bottom },
    ]);
  }
  const [band] = bands.sort((a, b) => b.bottom - b.top - (a.bottom - a.top));
  if (near.right >= far.left || band!.bottom - band!.top < CLEARANCE) return undefined;
  const isForward = from === near;
  const y = (band!.top + band!.bottom) / 2 + (isForward ? -shift : shift);
  return { x1: isForward ? from.right : from.left, y1: y, x2: isForward ? to.left : to.right, y2: y };
}

/** A straight line between two boxes, if they face each other. `shift` makes way for one that runs back. */
export function lineBetween(from: Box, to: Box, all: readonly Box[], shift: number): Line | undefined {
  const others = all.filter((box) => box !== from && box !== to);
  const down = across(flip(from), flip(to), others.map(flip), shift);
  return across(from, to, others, shift) ?? (down && { x1: down.y1, y1: down.x1, x2: down.y2, y2: down.x2 });
}
