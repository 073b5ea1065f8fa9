import { AsyncResource } from 'node:async_hooks';

/** The async context of the running code, kept for later. */
export class CallersContext extends AsyncResource {
  /** Jest reports any resource as an open handle, unless this says that it holds nothing open. */
  hasRef(): boolean {
    return false;
  }
}
