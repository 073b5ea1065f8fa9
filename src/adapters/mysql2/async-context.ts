import { AsyncResource } from 'node:async_hooks';
import type { Command } from './driver.js';

/**
 * Has the driver read a command's answer in the async context of the call, and not in that of the socket.
 * Views do this for callbacks and listeners, but see neither a pipe nor a function among a query's options.
 */
export function keepAsyncContext(command: Command): void {
  const options = command._queryOptions ?? command._executeOptions;
  if (options && (!command.onResult || options.typeCast || options.infileStreamFactory))
    command.execute = AsyncResource.bind(command.execute.bind(command));
}
