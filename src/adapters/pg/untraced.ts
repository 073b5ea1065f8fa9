import type pg from 'pg';
import type { Link } from '../../runtime/adapter.js';

/** Those of connects that are made in a caller's async context, and so belong in its trace. */
export const tracedLinks = new WeakSet<Link>();

type Method = ((this: pg.Client, ...args: unknown[]) => unknown) & { __original?: Method };

/** The adapter's own wrappers, each with the way to what it wraps. */
const wrapped = new WeakMap<object, () => unknown>();

export function markAsWrapper(wrapper: object, beneath: () => unknown): void {
  wrapped.set(wrapper, beneath);
}

/**
 * Calls a method from under OpenTelemetry's wrapper, if it has one. The pool's own work is part of no request, so
 * each ping would start a trace.
 */
export function callUntraced(client: pg.Client, name: 'connect' | 'query', argument: unknown): unknown {
  let method = Reflect.get(client, name) as Method;
  method = (wrapped.get(method)?.() as Method | undefined) ?? method;
  while (method.__original) method = method.__original;
  return method.call(client, argument);
}
