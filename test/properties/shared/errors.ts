import type { LeaseholdError } from '../../../src/index.js';

/** What the message of each kind of error must offer as a way out. */
const WAYS_OUT: Record<string, RegExp> = {
  ConnectionNotEstablishedError: /automaticReconnect = true/,
  ConnectionTimeoutError:
    /Release|Await|raise|check the server|connect failed|holding every|make it with|release it first|Commit or roll back|set queryTimeoutMs/,
  ExclusiveConnectionTimeoutError: /force: true/,
  LeaseEndedError: /ended: \w[^]+runAsOwner/,
  NoOwnerError: /and \w[^]+runAsOwner/,
  QueueFullError: /maxWaiting|queueTargetMs/,
  TransactionOutcomeUnknownError: /Read the data|Look for its writes/,
  TransactionRolledBackError: /runAsOwner[^]+checkout|nested (pool\.)?transaction|Await every transaction/,
  UsageError: /withConnection|checkout|pin\(\)|outermost|block/,
};

/** Its name and code are those of its class, and its message is whole sentences that say what to do. */
export function isExplained({ constructor: { name: kind }, name, code, message }: LeaseholdError) {
  const words = kind.replace(/Error$/, '').replace(/\B[A-Z]/g, '_$&');
  return (
    name === kind &&
    code === `LEASEHOLD_${words.toUpperCase()}` &&
    /^(?:[A-Z]|[a-z]\w*(?:\(\)|[A-Z])|timeout exceeded)[^]*\.$/.test(message) &&
    !/undefined|NaN|\[object| [ .,]|\(\)\)|: \./.test(message) &&
    (WAYS_OUT[kind]?.test(message) ?? true)
  );
}
