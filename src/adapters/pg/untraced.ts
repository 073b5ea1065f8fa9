import type pg from 'pg';
import type { Link } from '../../runtime/adapter.js';

/** Those of connects that are made in a caller's async context, and so belong in its trace. */
export const tracedLinks = new WeakSet<Link>();

type Method = ((this: pg.Client, ...args: unknown[]) => unknown) & { __original?: Method };

/** Connects from under OpenTelemetry's wrapper, if there is one. The pool's own work is part of no request. */
export function connectUntraced(client: pg.Client, callback: (error: Error | null) => void): void {
  let connect = Reflect.get(client, 'connect') as Method;
  while (connect.__original) connect = connect.__original;
  connect.call(client, callback);
}
