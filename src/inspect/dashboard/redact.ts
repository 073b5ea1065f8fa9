import type { Borrower, Failure } from './report.js';

const LONGEST_TEXT = 300;
const MOST_FRAMES = 12;
const FRAME = /^\s+at .*:\d+:\d+\)?$/;
const IDENTIFIER = /^[\w.-]{1,48}$/;

/** A user's label or a frame: of bounded length, and without the credentials of any URL in it. */
export function safeText(text: string): string {
  const safe = text.slice(0, 8 * LONGEST_TEXT).replace(/\/\/[^\s/:@]*:\S*@/g, '//***@');
  return safe.length > LONGEST_TEXT ? `${safe.slice(0, LONGEST_TEXT)}…` : safe;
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

/** An error's class, code and frames. Never its message: drivers quote queries, values and URLs there. */
export function safeFailure(error: unknown): Failure {
  try {
    const { name, code, message, stack } = error as Record<string, unknown>;
    const words = [name, code].filter((word) => typeof word === 'string' && IDENTIFIER.test(word));
    // A message may have lines that look like frames, so only what follows it is trusted.
    const start = typeof stack === 'string' && typeof message === 'string' ? stack.indexOf(message) : -1;
    const rest = start < 0 ? undefined : (stack as string).slice(start + (message as string).length);
    return { kind: words.join(' ') || 'an error', stack: framesOf(rest) };
  } catch {
    // Anything can be thrown: null, or an object whose getters throw in turn.
    return { kind: 'an error', stack: undefined };
  }
}
