import type { Manner } from '../server.js';
import { ServerError, type CallKind, type Outcome } from '../socket.js';
import type { World } from '../world.js';
import { pick } from './places.js';

/** A pool that has never connected, or has been refused for good, must tell its oldest waiter at once. */
function expectOldestToHear(world: World, outcome: Outcome) {
  const { server } = world;
  const oldest = world.waiting[0];
  const isHopeless =
    (!server.hadEverOpened && !world.config.retryFirstConnect) ||
    (outcome === 'no' && !server.live.some((each) => each.wasOpen));
  if (!isHopeless)
    return void world.expect(
      () => (server.isOutage = server.hadSurelyOpened && outcome === 'fail' && server.connects === 0),
    );
  if (!oldest?.isQueued) return;
  world.expect(() =>
    world.check(
      'connectFailure',
      oldest.refusal instanceof ServerError,
      oldest,
      "did not get the driver's error",
    ),
  );
}

/** Answers one call, which may be long past its bound. */
export function answer(world: World, step: { which?: number; outcome?: Outcome }) {
  const { server } = world;
  const call = pick(server.unanswered, step.which);
  if (!call) return;
  const outcome = step.outcome ?? 'ok';
  world.story?.step('the server answers');
  if (call.kind === 'connect' && call.socket.isComing && outcome !== 'ok') expectOldestToHear(world, outcome);
  server.answer(call, outcome);
}

export function behave(world: World, step: { call: CallKind; manner: Manner }) {
  world.story?.step(`from now on, each ${step.call} is: ${step.manner}`);
  world.server.manners[step.call] = step.manner;
}

export function breakConnection(world: World, step: { which?: number; late?: boolean }) {
  const { server } = world;
  const socket = pick(step.late ? server.sockets : server.live, step.which);
  if (!socket) return;
  world.story?.step('the network fails');
  server.break(socket);
}

/** No timer and no waiter notices, but to the server each socket is that much older, and has been that silent. */
export function freeze(world: World, { ms }: { ms: number }) {
  const { server, clock } = world;
  world.story?.step(`the process is frozen for ${ms} ms`);
  clock.frozen += ms;
  server.failedPingAt -= ms;
  for (const socket of server.sockets) {
    socket.openedAt -= ms;
    socket.heardAt -= ms;
    socket.idleSince -= ms;
  }
}

export function outdate(world: World, step: { which?: number }) {
  const socket = pick(world.server.live, step.which);
  if (!socket?.hasArrived) return;
  world.story?.step(`${socket} comes to require reloading`);
  socket.needsReloading = true;
}
