/**
 * Makes each HTTP request an owner, so that its connections go back when it is done, and can send its reads to a
 * replica. It loads no framework.
 *
 * @module leasehold/http
 */
export type { NodeRequest, NodeResponse } from './exchange.js';
export { fetchOwner, honoOwner } from './fetch.js';
export type { HonoContextLike } from './fetch.js';
export { expressOwner, fastifyOwner, httpOwner } from './node.js';
export type { FastifyRequestLike } from './node.js';
export type { RequestOwnerOptions } from './options.js';
export type { ReadFromReplicaOptions } from './replica.js';
