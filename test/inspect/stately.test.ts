import { createBrowserInspector, createInspector, createWebSocketInspector } from '@statelyai/inspect';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { createActor, createMachine } from 'xstate';
import { createPool } from '../../src/index.js';
import {
  connectionMachine,
  leaseMachine,
  poolMachine,
  transactionMachine,
} from '../../src/machines/index.js';
import { advance, fakeServer, onVirtualTime } from '../support/fake-server.js';
import { CONFIG, liveThroughEverything, shareAndTransact } from './scenario.js';

const CHILDREN = { connection: connectionMachine, lease: leaseMachine, transaction: transactionMachine };

/** Gives the events that the pool reported to real XState actors, which decide for themselves. */
function replay(reported, inspect) {
  const actors = new Map();
  for (const { type, actorRef, event } of reported) {
    if (type === '@xstate.actor') {
      const { id } = actorRef;
      const parent = actors.get(actorRef._parent);
      // A pin's lease is announced only when it is pinned, by when it has its connection.
      const isPin = reported.some((each) => each.actorRef === actorRef && each.event?.type === 'PIN');
      const snapshot = isPin
        ? leaseMachine.resolveState({ value: { held: 'byCaller' }, context: {} })
        : undefined;
      const actor = parent
        ? createActor(CHILDREN[id.split('-')[0]], { id, parent, snapshot })
        : createActor(poolMachine, { id, inspect });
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

describe.each([
  [
    'slots',
    liveThroughEverything,
    'idle leased resetting stolen verifying expired gone backingOff clearing evicting closed',
  ],
  [
    'shared leases and transactions',
    shareAndTransact,
    'forBlocks byBlocks byOwner pinned returned broken finishing failing committed rollingBack rolledBack',
  ],
])('compared with createActor, the feed of %s', (_, live, states) => {
  const makePool = onVirtualTime();
  async function reportOfAWholeLife() {
    const reported = [];
    const { pool, server } = makePool({ ...CONFIG, inspect: (event) => reported.push(event) });
    await live(pool, server);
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
});

describe('the definitions', () => {
  const makePool = onVirtualTime();
  const machines = [poolMachine, leaseMachine, connectionMachine, transactionMachine];
  async function definitionsSent(options?) {
    const { messages, inspect } = stately(options);
    await makePool({ inspect }).pool.transaction(() => {});
    await advance(10);
    return messages.filter((each) => each.definition).map((each) => JSON.parse(each.definition));
  }

  it('are whole with serializationDepthLimit: 20', async () => {
    expect(await definitionsSent({ serializationDepthLimit: 20 })).toEqual(
      machines.map(({ config }) => config),
    );
  });

  it('lose no state, target or guard at the default depth limit', async () => {
    const sent = (await definitionsSent()).map((definition) => createMachine(definition));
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
    expect(sent.map(({ root }) => outline(root))).toEqual(machines.map(({ root }) => outline(root)));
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
