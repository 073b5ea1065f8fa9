import { queryTimeoutError, startDeadline } from '../shared/query-timeout.js';
import { isClosing, type Command, type Core, type Packet } from './driver.js';
import type { Killer } from './connect/kill.js';
import type { Session } from './session.js';

/** How long the server has to end a query that was given up, from when it was told to. */
const ANSWER_MS = 2000;

/** Has the caller hear nothing more of a command, and gives the function that tells it why. */
function silencerOf(command: Command): (error: Error) => void {
  const { onResult } = command;
  let [isAnswered, isSilenced] = [false, false];
  if (onResult) {
    command.onResult = (...outcome) => {
      isAnswered = true;
      if (!isSilenced) onResult.apply(command, outcome);
    };
  }
  return (error) => {
    isSilenced = true;
    if (onResult) return isAnswered ? undefined : onResult.call(command, error);
    const emit = command.emit.bind(command);
    command.emit = (event) => event === 'end' && emit(event);
    // A stream that its reader has destroyed has no listener left.
    if (command.listenerCount('error') > 0) emit('error', error);
  };
}

/** Enforces `queryTimeoutMs` on one connection. */
export class QueryLimit {
  /** Times nothing more, and calls back once it no longer needs to hear the server. */
  readonly detach: (then: () => void) => void;
  readonly #session: Session;
  readonly #core: Core;
  readonly #limitMs: number;
  readonly #kill: Killer | undefined;
  #broken: (error: unknown) => void;
  /** For each unanswered command, the function that stops its clock. */
  readonly #clocks = new Map<Command, () => void>();
  #heardAt = 0;
  /** What the server says while a KILL is on its way. Unread, it keeps the next query from being sent, and hit. */
  #held: Packet[] | undefined;
  #killing: Promise<void> | undefined;

  constructor(session: Session, limitMs: number, kill: Killer | undefined, broken: (error: unknown) => void) {
    const core = (this.#core = session.core);
    this.#session = session;
    this.#limitMs = limitMs;
    this.#kill = kill;
    this.#broken = broken;
    const [addCommand, handlePacket] = [core.addCommand.bind(core), core.handlePacket.bind(core)];
    const limitedAdd = (core.addCommand = (command) => (this.#time(command), addCommand(command)));
    core.handlePacket = (packet) => {
      if (packet && this.#held) return void this.#held.push(packet.clone());
      if (!core._command?.onResult) this.#heardAt = performance.now();
      handlePacket(packet);
    };
    const stopClocks = (): void => this.#clocks.forEach((stop) => stop());
    core.stream.once('close', stopClocks);
    this.detach = (then) => {
      stopClocks();
      core.stream.off('close', stopClocks);
      if (core.addCommand === limitedAdd) Reflect.deleteProperty(core, 'addCommand');
      // No pool is left to close it.
      this.#broken = (error) => core.stream.destroy(error as Error);
      if (this.#held) void this.#killing!.then(then);
      else then();
    };
  }

  /** The clock runs from when the command is sent. */
  #time(command: Command): void {
    // The others have no answer.
    if (!command.onResult && !command._rows) return;
    const silence = silencerOf(command);
    const expire = (): void => {
      const leftMs = this.#leftForStream(command);
      if (leftMs > 0) return this.#wait(command, leftMs, expire);
      const error = queryTimeoutError(this.#limitMs);
      this.#session.transaction?.onTimeout();
      // First, so that the connection is neither lent nor sent anything if the caller acts at once.
      this.#giveUp(command, error);
      silence(error);
    };
    const start = command.start.bind(command);
    command.start = (...args) => {
      const next = start(...args);
      if (next) this.#wait(command, this.#limitMs, expire);
      return next;
    };
    command.once('end', () => {
      this.#clocks.get(command)?.();
      this.#clocks.delete(command);
    });
  }

  #wait(command: Command, delayMs: number, expire: () => void): void {
    this.#clocks.set(command, startDeadline(delayMs, expire));
  }

  /** A stream's limit is on each wait for the server, and not on the time that its reader takes. */
  #leftForStream(command: Command): number {
    if (command.onResult || command !== this.#core._command) return 0;
    return this.#core._paused ? this.#limitMs : this.#heardAt + this.#limitMs - performance.now();
  }

  #giveUp(command: Command, error: Error): void {
    const core = this.#core;
    // With pipelining the server has later queries already, and a KILL might hit one of them.
    if (core._paused || (core.config as { pipelining?: unknown }).pipelining) return this.#broken(error);
    if (!this.#kill) return this.#wait(command, ANSWER_MS, () => this.#broken(error));
    const held = (this.#held = []);
    this.#killing = this.#kill('QUERY').then((isDone) => {
      if (isClosing(core)) return;
      if (!isDone) return this.#broken(error);
      this.#wait(command, ANSWER_MS, () => this.#broken(error));
      this.#held = undefined;
      for (const packet of held) core.handlePacket(packet);
    });
  }
}
