import type {} from 'pg';

declare module 'pg' {
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- It must repeat pg's own parameter.
  interface QueryConfig<I> {
    /** On a Leasehold pool or connection, an abort rejects the call and cancels the query on the server. */
    signal?: AbortSignal | undefined;
  }
}
