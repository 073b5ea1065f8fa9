// The recipes that end a pool at SIGTERM.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { get } from 'node:http';
import { connect } from 'node:net';
import { test } from 'node:test';
import pg from 'pg';
import { freePort, newDatabase, rowsIn, sessionsIn, startNode, until } from './setup.js';

/** Gives the status, or the code of the error. It keeps no socket open. */
const statusAt = (port) =>
  new Promise((resolve) => {
    get({ host: '127.0.0.1', port, agent: false }, (response) => resolve(response.resume().statusCode)).on(
      'error',
      ({ code }) => resolve(code),
    );
  });

const isRefused = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(!socket.destroy()));
    socket.on('error', () => resolve(true));
  });

test('SIGTERM lets a request finish, and ends the pool', async (t) => {
  const [DATABASE_URL, PORT] = [await newDatabase('sigterm'), await freePort()];
  // The recipe's query now waits for as long as the test holds a lock.
  await rowsIn(
    DATABASE_URL,
    `create function public.now() returns int language sql as 'select 1 from pg_advisory_xact_lock(1)';
     alter database sigterm set search_path = public, pg_catalog`,
  );
  const service = startNode(t, ['recipes/server.js'], { DATABASE_URL, PORT, HOST: '127.0.0.1' });
  await until(async () => (await statusAt(PORT)) === 200);
  const locker = new pg.Client(DATABASE_URL);
  await locker.connect();
  await locker.query('select pg_advisory_lock(1)');

  const underWay = statusAt(PORT);
  await until(async () => (await sessionsIn(DATABASE_URL)).some((each) => each.wait_event_type === 'Lock'));
  service.child.kill('SIGTERM');
  await until(() => isRefused(PORT));
  await locker.end();
  assert.deepEqual([await underWay, await service.exited, service.output], [200, [0, null], '']);
});

test('NestJS injects the pool, and ends it at SIGTERM', async (t) => {
  const DATABASE_URL = await newDatabase('nest');
  fs.writeFileSync(
    'nest-main.js',
    `import { Injectable, Module } from '@nestjs/common';
     import { NestFactory } from '@nestjs/core';
     import { Pool } from 'leasehold/pg';
     import { DatabaseModule } from './recipes/database.module.js';

     class Orders { constructor(pool) { this.pool = pool; } }
     Reflect.decorate([Injectable(), Reflect.metadata('design:paramtypes', [Pool])], Orders);
     const [OrdersModule, AppModule] = [class {}, class {}];
     Module({ providers: [Orders] })(OrdersModule);
     Module({ imports: [DatabaseModule, OrdersModule] })(AppModule);

     const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
     const { pool } = app.enableShutdownHooks().get(Orders);
     pool.on('remove', () => console.log('closed', pool.ending));
     console.log((await pool.query('select current_database() as name')).rows[0].name);`,
  );
  const service = startNode(t, ['nest-main.js'], { DATABASE_URL });
  await until(() => service.output !== '');
  service.child.kill('SIGTERM');
  await service.exited;
  assert.equal(service.output, 'nest\nclosed true\n');
});
