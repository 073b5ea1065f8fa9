import { createRegistry } from '../../../../src/index.js';
import { Pool } from '../../../../src/pool/pool.js';
import { fakeServer, watch } from '../../../support/fake-server.js';
import { Clock } from './clock.js';

/** Another pool under one cap with `pool`. Its server answers at once, and its timers never ring. */
export class Neighbour {
  server = fakeServer();
  #pool = new Pool({ name: 'neighbour', adapter: this.server.adapter }, new Clock());

  constructor(pool, maxConnections) {
    this.cap = maxConnections;
    const registry = createRegistry({ maxConnections });
    for (const each of [pool, this.#pool]) registry.establish(each);
  }

  ask() {
    this.checkout = watch(this.#pool.checkout());
  }
}
