import type pg from 'pg';
import { partsOf } from '../../shared/config/pasted-url.js';
import { KEEPALIVE_DELAY_MS } from '../../shared/socket.js';

type Keepalive = Required<Pick<pg.ClientConfig, 'keepAlive' | 'keepAliveInitialDelayMillis'>>;

/** TCP keepalive is on unless pg's options or libpq's keys in the URL say otherwise. */
export function keepaliveOf(config: pg.ClientConfig): Keepalive {
  const inUrl = new URLSearchParams(partsOf(config.connectionString || '').query);
  return {
    keepAlive: config.keepAlive ?? inUrl.get('keepalives') !== '0',
    keepAliveInitialDelayMillis:
      config.keepAliveInitialDelayMillis ??
      (1000 * Number(inUrl.get('keepalives_idle')) || KEEPALIVE_DELAY_MS),
  };
}
