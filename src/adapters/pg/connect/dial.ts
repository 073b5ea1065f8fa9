import type { Socket, SocketConnectOpts } from 'node:net';

/** Has a socket go to `address`. pg still takes it for one to the host's name, which is what TLS checks. */
export function redirect(socket: Socket, address: SocketConnectOpts): Socket {
  const connect = socket.connect.bind(socket);
  return Object.assign(socket, { connect: () => connect(address) });
}
