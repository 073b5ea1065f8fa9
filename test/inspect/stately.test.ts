import { createBrowserInspector, createInspector, createWebSocketInspector } from '@statelyai/inspect';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { createActor, createMachine } from 'xstate';
import { createPool } from '../../src/index.js';
import { connectionMachine, poolMachine } from '../../src/machines/index.js';
import { advance, fakeServer, onVirtualTime } from '../support/fake-server.js';
import { CONFIG, liveThroughEverything } from './scenario.js';

/** Gives the events that the pool reported to real XState actors, which decide for themselves. */
function replay(reported, inspect) {
  const actors = new Map();
  for (const { type, actorRef, event } of reported) {
    if (type === '@xstate.actor') {
      const parent = actors.get(actorRef._parent);
      const actor = parent
        ? createActor(connectionMachine, { id: actorRef.id, parent })
        : createActor(poolMachine, { id: actorRef.id, inspect });
      actors.set(actorRef, actor.start());
    } else if (type === '@xstate.event' && !event.type.startsWith('xstate.'))
      actors.get(actorRef).send(event);
  }
}

/** As JSON, without the time of sending, and with sessions numbered in order of appearance. */
function comparable(messages) {
  const sessions = new Map();
  const renumber = (id) => sessions.get(id) ?? sessions.set(id, sessions.size).get(id);
  return JSON.parse(JSON.stringify(messages), (key, value) => {
    if (key === 'createdAt') return undefined;
    return /^(session|root|parent|source)Id$/.test(key) ? renumber(value) : value;
  });
}

function stately(options?) {
  const messages = [];
  return {
    messages,
    inspect: createInspector({ send: (message) => messages.push(message) }, options).inspect,
  };
}

describe('compared with createActor', () => {
  const makePool = onVirtualTime();
  async function reportOfAWholeLife() {
    const reported = [];
    const { pool, server } = makePool({ ...CONFIG, inspect: (event) => reported.push(event) });
    await liveThroughEverything(pool, server);
    return reported;
  }

  it('sends the same messages through @statelyai/inspect', async () => {
    const reported = await reportOfAWholeLife();
    const [ours, theirs] = [stately(), stately()];
    reported.forEach(ours.inspect.next);
    replay(reported, theirs.inspect);
    await advance(10);

    expect(comparable(ours.messages)).toEqual(comparable(theirs.messages));
    const visited = JSON.stringify(ours.messages.map((message) => message.snapshot?.value));
    const states = 'idle leased resetting stolen verifying expired gone backingOff clearing evicting closed';
    for (const state of states.split(' ')) expect(visited).toContain(`"${state}"`);
  });

  it('gives a plain observer the same events, actions and microsteps included', async () => {
    const reported = await reportOfAWholeLife();
    const real = [];
    replay(reported, (event) => real.push(event));
    const plain = (events) =>
      comparable(
        events.map(({ _transitions, ...rest }) => ({
          ...rest,
          transitions: _transitions?.map(({ source, eventType, guard }) => [source.id, eventType, guard]),
        })),
      );
    expect(plain(reported)).toEqual(plain(real));
  });

  it('sends whole definitions with serializationDepthLimit: 20', async () => {
    const { messages, inspect } = stately({ serializationDepthLimit: 20 });
    const { pool } = makePool({ inspect });
    await pool.ready();
    await advance(10);
    const definitions = messages.filter((each) => each.definition).map((each) => JSON.parse(each.definition));
    expect(definitions).toEqual([poolMachine.config, connectionMachine.config]);
  });

  it('loses no state, target or guard at the default depth limit', async () => {
    const { messages, inspect } = stately();
    makePool({ inspect });
    await advance(10);
    const outline = (node) =>
      [
        node.id,
        [...node.transitions.values()]
          .flat()
          .map((each) => [each.eventType, each.guard, each.target?.[0].id]),
        Object.keys(node.states)
          .sort()
          .map((key) => outline(node.states[key])),
      ].map((part) => (Array.isArray(part) ? part.map((each) => JSON.stringify(each)).sort() : part));
    expect(outline(createMachine(JSON.parse(messages[0].definition)).root)).toEqual(
      outline(poolMachine.root),
    );
  });
});

describe("Stately's inspectors", () => {
  async function expectALeaseToArrive(inspect, messages) {
    await using pool = createPool({ adapter: fakeServer().adapter, inspect });
    (await pool.checkout()).release();
    await vi.waitFor(
      () => expect(messages.some((each) => each.event?.type === 'CHECKIN')).toBe(true),
      30_000,
    );
    const [parent, child] = messages.filter((each) => each.type === '@xstate.actor');
    expect(parent).toMatchObject({ name: 'primary', rootId: parent.sessionId });
    expect(child).toMatchObject({ name: 'connection-1', parentId: parent.sessionId });
    const ofChild = messages.filter((each) => each.sessionId === child.sessionId);
    const states = ofChild
      .filter((each) => each.type === '@xstate.snapshot')
      .map((each) => each.snapshot.value);
    expect(states.slice(0, 4)).toEqual(['disconnected', 'connecting', 'idle', 'leased']);
  }

  it('createWebSocketInspector carries the feed over a socket', async () => {
    const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
    await once(server, 'listening');
    const messages = [];
    server.on('connection', (socket) => socket.on('message', (data) => messages.push(JSON.parse(data))));
    const inspector = createWebSocketInspector({ url: `ws://127.0.0.1:${server.address().port}` });
    onTestFinished(async () => {
      inspector.stop();
      await new Promise((resolve) => server.close(resolve));
    });
    await expectALeaseToArrive(inspector.inspect, messages);
  });

  it('createBrowserInspector posts the feed to the window that it opens', async () => {
    const messages = [];
    const window = {
      open: () => ({ postMessage: (message) => messages.push(structuredClone(message)) }),
      addEventListener: (_, listener) => listener({ data: { type: '@statelyai.connected' } }),
    };
    await expectALeaseToArrive(createBrowserInspector({ window, url: 'about:blank' }).inspect, messages);
  });
});
