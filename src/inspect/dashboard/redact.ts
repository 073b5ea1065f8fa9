import type { ConnectionSnapshot, Leak } from '../../index.js';
import type { Borrower, Failure } from './report.js';

const LONGEST_TEXT = 300;
const MOST_FRAMES = 12;
const FRAME = /^\s+at .*:\d+:\d+\)?$/;
const IDENTIFIER = /^[\w.-]{1,48}$/;

/** A user's label or a frame: of bounded length, and without the credentials of any URL in it. */
export function safeText(text: string, longest = LONGEST_TEXT): string {
  const safe = text.slice(0, 8 * longest).replace(/\/\/[^\s/:@]*:\S*@/g, '//***@');
  return safe.length > longest ? `${safe.slice(0, longest)}…` : safe;
}

function framesOf(stack: string | undefined): string | undefined {
  const frames = stack?.split('\n').filter((line) => FRAME.test(line)) ?? [];
  return (
    frames
      .slice(0, MOST_FRAMES)
      .map((frame) => safeText(frame.trim()))
      .join('\n') || undefined
  );
}

export function safeBorrower({ owner, stack, ...rest }: Borrower): Borrower {
  return { ...rest, owner: owner && safeText(owner), stack: framesOf(stack) };
}

export function safeHolder(holder: Leak | ConnectionSnapshot): Borrower {
  const { id, owner, heldMs = 0, stack } = holder;
  const { statement, running, runningMs, idleMs, inTransaction, serverId } = holder;
  const activity = { statement, running, runningMs, idleMs, inTransaction, serverId };
  return safeBorrower({ connection: id, owner, forMs: heldMs, stack, ...activity });
}

/** Anything can be thrown: null, or an object whose getters throw in turn. */
function textAt(error: unknown, key: string): string | undefined {
  try {
    const value = (error as Record<string, unknown>)[key];
    return typeof value === 'string' ? value : undefined;
  } catch {
    return undefined;
  }
}

/** An error's class and code. */
export function safeKind(error: unknown): string {
  const words = [textAt(error, 'name'), textAt(error, 'code')];
  return words.filter((word) => word !== undefined && IDENTIFIER.test(word)).join(' ') || 'an error';
}

/** An error's class, code and frames. Never its message: drivers quote queries, values and URLs there. */
export function safeFailure(error: unknown): Failure {
  const [stack, message] = [textAt(error, 'stack'), textAt(error, 'message')];
  // A message may have lines that look like frames, so only what follows it is trusted.
  const start = stack === undefined || message === undefined ? -1 : stack.indexOf(message);
  return {
    kind: safeKind(error),
    stack: start < 0 ? undefined : framesOf(stack!.slice(start + message!.length)),
  };
}
