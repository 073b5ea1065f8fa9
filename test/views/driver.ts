import { EventEmitter } from 'node:events';
import { Views } from '../../src/views/views.js';

export class Ended extends Error {}
export const ended = () => new Ended('ended');

export function lend(driver, rules?) {
  const views = new Views(driver, rules, {});
  return { driver, views, view: views.view, end: () => views.close(ended) };
}

export class Statement {
  #driver;
  constructor(driver) {
    this.#driver = driver;
  }
  run() {
    return this.#driver.calls.push('run');
  }
  get connection() {
    return this.#driver;
  }
}

/** A driver with one of each kind of member. */
export class Driver extends EventEmitter {
  #calls = [];
  #mode = 'slow';
  password = 'hunter2';
  own = async (text) => this.#calls.push(text);

  get calls() {
    return this.#calls;
  }
  get mode() {
    return this.#mode;
  }
  set mode(mode) {
    this.#mode = mode;
  }
  async query(text) {
    this.#calls.push(text);
    return { rows: [text] };
  }
  async fail() {
    await null;
    throw new Error('failed');
  }
  async open() {
    return this;
  }
  withCallback(text, callback) {
    this.#calls.push(text);
    callback(null);
  }
  chain() {
    this.#calls.push('chain');
    return this;
  }
}
