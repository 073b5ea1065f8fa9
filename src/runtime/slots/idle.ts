import type { Adapter } from '../adapter.js';
import type { Events } from '../events.js';

interface Idler {
  readonly connection: unknown;
  readonly idleSince: number;
}

/** The idle connections. While they are here, they do not keep the process alive. */
export class IdleSlots<Slot extends Idler> {
  /** Longest idle first; the last is lent next. */
  readonly slots: Slot[] = [];
  private readonly adapter: Adapter<unknown>;
  private readonly events: Events;

  constructor(adapter: Adapter<unknown>, events: Events) {
    this.adapter = adapter;
    this.events = events;
  }

  /** One that was only away for a ping goes back to its old place. */
  add(slot: Slot): void {
    const { slots } = this;
    let place = slots.length;
    for (; place > 0 && slots[place - 1]!.idleSince > slot.idleSince; place--)
      slots[place] = slots[place - 1]!;
    slots[place] = slot;
    try {
      this.adapter.unref?.(slot.connection);
    } catch (error) {
      this.events.emit('error', error);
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
      this.adapter.ref?.(slot.connection);
    } catch (error) {
      this.events.emit('error', error);
    }
  }
}
