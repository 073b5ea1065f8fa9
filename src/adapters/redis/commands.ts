import type { CommandTable } from './command-table.js';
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
  | 'derail'
  /** Changes a setting of the connection that RESET undoes. */
  | 'set'
  /** The same, for the tracking on which a client-side cache depends. */
  | 'track'
  /** Changes one that outlives RESET, on some servers at least. */
  | 'set-for-good';

/** Where each blocking command has its time: at an index, or after the word BLOCK. */
const TIME_AT = new Map<string, number | 'BLOCK'>([
  ...'BLPOP BRPOP BRPOPLPUSH BLMOVE BZPOPMIN BZPOPMAX WAIT WAITAOF'
    .split(' ')
    .map((name) => [name, -1] as const),
  ['BLMPOP', 1],
  ['BZMPOP', 1],
  ['BZMOVE', 4],
  ['BLMOVEM', 5],
  ['XREAD', 'BLOCK'],
  ['XREADGROUP', 'BLOCK'],
  ['TS.READ', 'BLOCK'],
]);

const COMMANDS: Partial<Record<Effect, string>> = {
  multi: 'MULTI',
  'end-multi': 'EXEC DISCARD',
  watch: 'WATCH',
  unwatch: 'UNWATCH',
  select: 'SELECT',
  block: [...TIME_AT.keys()].join(' '),
  'log-in': 'AUTH HELLO RESET',
  derail: 'SUBSCRIBE PSUBSCRIBE SSUBSCRIBE UNSUBSCRIBE PUNSUBSCRIBE SUNSUBSCRIBE MONITOR SYNC PSYNC QUIT',
  set: 'READONLY READWRITE ASKING',
  'set-for-good': 'REPLCONF',
};

const EFFECTS = new Map(
  Object.entries(COMMANDS).flatMap(([effect, names]) =>
    names.split(' ').map((name) => [name, effect as Effect]),
  ),
);

/** The CLIENT commands that leave their own connection as it was. */
const NEUTRAL_CLIENT = /^(ID|INFO|LIST|GETNAME|GETREDIR|TRACKINGINFO|KILL|PAUSE|UNPAUSE|UNBLOCK|HELP)$/;

const CLIENT_EFFECTS = new Map<string, Effect>([
  ['REPLY', 'derail'],
  ['SETNAME', 'set'],
  ['CACHING', 'set'],
  ['TRACKING', 'track'],
]);

function effectOfSubcommand(name: string, subcommand: string): Effect | undefined {
  if (name === 'SCRIPT') return subcommand === 'DEBUG' ? 'set-for-good' : undefined;
  // The driver keeps fieldsets too, and prepares them again.
  if (name === 'HIMPORT') return subcommand === 'SET' ? undefined : 'set-for-good';
  return NEUTRAL_CLIENT.test(subcommand) ? undefined : (CLIENT_EFFECTS.get(subcommand) ?? 'set-for-good');
}

/** The effect of a command in its raw form, where a name may be in any case, or a Buffer. */
export function effectOf(command: Command, table?: CommandTable): Effect | undefined {
  const name = String(command?.[0]).toUpperCase();
  if (name === 'CLIENT' || name === 'SCRIPT' || name === 'HIMPORT')
    return effectOfSubcommand(name, String(command[1]).toUpperCase());
  if (name === 'HELLO' && command.length === 1) return undefined;
  return EFFECTS.get(name) ?? (table?.blocks(name) ? 'block' : undefined);
}

/** The time that a read names. A stream's options come before its keys and after a group's names, and a series' after its key. */
function blockOption(words: string[]): string | undefined {
  for (let at = words[0] === 'TS.READ' ? 3 : 1; at < words.length && words[at] !== 'STREAMS'; at++) {
    if (words[at] === 'BLOCK') return words[at + 1];
    if (words[at] === 'GROUP') at += 2;
  }
  return undefined;
}

/** How long a command asks the server to wait: 0 if it does not block, and Infinity if it blocks for ever. */
export function blockingMsOf(command: Command, table?: CommandTable): number {
  if (effectOf(command, table) !== 'block') return 0;
  const name = String(command[0]).toUpperCase();
  const at = TIME_AT.get(name);
  // The server says that it blocks, and not for how long.
  if (at === undefined) return Infinity;
  const given =
    at === 'BLOCK' ? blockOption(command.map((word) => String(word).toUpperCase())) : command.at(at);
  const time = Number(String(given)) * (name.startsWith('B') ? 1000 : 1);
  return time === 0 ? Infinity : time > 0 ? time : 0;
}
