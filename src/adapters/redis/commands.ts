import type { Command } from './driver.js';

/** What a command does to its connection. */
export type Effect =
  | 'multi'
  | 'end-multi'
  | 'watch'
  | 'unwatch'
  | 'select'
  /** May wait for as long as it likes, and then take an element that nobody is left to receive. */
  | 'block'
  /** Changes who is logged in, or undoes `onConnect`. */
  | 'log-in'
  /** After it, the driver can no longer match replies to commands. */
  | 'derail';

const COMMANDS: Record<Effect, string> = {
  multi: 'MULTI',
  'end-multi': 'EXEC DISCARD',
  watch: 'WATCH',
  unwatch: 'UNWATCH',
  select: 'SELECT',
  block: 'BLPOP BRPOP BRPOPLPUSH BLMOVE BLMPOP BZPOPMIN BZPOPMAX BZMPOP XREAD XREADGROUP WAIT WAITAOF',
  'log-in': 'AUTH HELLO RESET',
  derail: 'SUBSCRIBE PSUBSCRIBE SSUBSCRIBE UNSUBSCRIBE PUNSUBSCRIBE SUNSUBSCRIBE MONITOR SYNC PSYNC QUIT',
};

const EFFECTS = new Map(
  Object.entries(COMMANDS).flatMap(([effect, names]) =>
    names.split(' ').map((name) => [name, effect as Effect]),
  ),
);

/** The effect of a command in its raw form, where a name may be in any case, or a Buffer. */
export function effectOf(command: Command): Effect | undefined {
  const name = String(command?.[0]).toUpperCase();
  if (name === 'CLIENT') return String(command[1]).toUpperCase() === 'REPLY' ? 'derail' : undefined;
  return name === 'HELLO' && command.length === 1 ? undefined : EFFECTS.get(name);
}
