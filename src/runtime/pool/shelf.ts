import type { Slot } from '../connection/slot.js';
import type { Core } from './core.js';

/** The idle connections. While they are here, they do not keep the process alive. */
export class Shelf {
  /** Longest idle first; the last is lent next. */
  readonly slots: Slot[] = [];
  readonly #core: Core;

  constructor(core: Core) {
    this.#core = core;
  }

  /** One that was only away for a ping goes back to its old place. */
  add(slot: Slot): void {
    const { slots } = this;
    let place = slots.length;
    for (; place > 0 && slots[place - 1]!.idleSince > slot.idleSince; place--)
      slots[place] = slots[place - 1]!;
    slots[place] = slot;
    try {
      this.#core.adapter.unref?.(slot.connection);
    } catch (error) {
      this.#core.events.emit('error', error);
    }
  }

  /** Harmless for a connection that was handed over without ever being here. */
  delete(slot: Slot): void {
    const { slots } = this;
    let place = slots.length - 1;
    while (place >= 0 && slots[place] !== slot) place--;
    if (place < 0) return;
    if (place === slots.length - 1) slots.pop();
    else slots.splice(place, 1);
    try {
      this.#core.adapter.ref?.(slot.connection);
    } catch (error) {
      this.#core.events.emit('error', error);
    }
  }
}
