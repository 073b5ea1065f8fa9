import * as leasehold from '../../../src/index.js';
import { SHARDS, type Shard } from './program.js';
import type { Membership, Record, Transaction, Values, Write } from './record.js';
import type { Scope, View } from './scope.js';
import type { Stage } from './stage.js';

/** What a program throws, or aborts an owner with. */
export class ProgramError extends Error {}

/** One call on a pool or on a `db`. */
export interface Call extends Membership {
  readonly name: string;
  readonly scope: Scope;
  readonly shard: Shard;
  readonly view?: View;
  /** It must answer at once, so it cannot wait its turn. */
  readonly isSynchronous?: boolean;
}

const isRejected = ({ outcome }: Transaction) => outcome === 'rejected';
const isUnknown = ({ outcome }: Transaction) => outcome === 'unknown';
const isFailing = (each: Transaction) => each.hasThrown || (each.outcome ?? 'resolved') !== 'resolved';

/** Asked as a call is made: the transaction, if any, whose rollback its caller has already been told of. */
export const rolledBackBefore = (call: Call) => call.surely.find(isRejected);

/** Whether the contract gives this call a reason to fail with this error. */
export function hasCause(record: Record, stage: Stage, call: Call, error: unknown, open: Transaction[]) {
  const { scope, shard, view } = call;
  const isInFailure = [...call.surely, ...call.perhaps, ...scope.transactionsOn(shard)].some(isFailing);
  const isTroubled = record.isDisturbed || record.hasBadStatement;
  if (error instanceof leasehold.TransactionRolledBackError)
    return isInFailure || isTroubled || record.libraries.length > 0;
  if (error instanceof leasehold.TransactionOutcomeUnknownError) return record.isDisturbed;
  if (error instanceof leasehold.TransactionPartlyCommittedError) return record.isDisturbed;
  if (error instanceof leasehold.LeaseEndedError) {
    return isInFailure || record.isDisturbed || (view !== undefined && !view.isHeld());
  }
  if (error instanceof leasehold.ConnectionTimeoutError) {
    return !stage.isTimeVirtual || record.deadlocks.some((isPossible) => isPossible());
  }
  if (error instanceof leasehold.UsageError) {
    const isInTheWay = (each: Transaction) => !call.surely.includes(each) || each.isEnding;
    const isElsewhere = ({ connection }: Transaction) => connection !== view?.connection;
    // Its owner's other connection could only commit it by itself.
    const isAstray = view?.owner !== undefined && view.owner === scope.owner && !view.isCheckout;
    return (
      (call.isSynchronous && open.some(isInTheWay)) ||
      (isAstray && scope.transactionsOn(shard).some(isElsewhere))
    );
  }
  // A routing pool refuses a write that would outlast a transaction on another of its databases.
  if (error instanceof leasehold.ReadOnlyError)
    return stage.dropIn !== undefined && scope.transactions.length > scope.transactionsOn(shard).length;
  if (error instanceof leasehold.NoOwnerError) {
    return record.isDisturbed || !(scope.owner?.isRunning || scope.blocks[shard]?.isRunning);
  }
  if (error instanceof leasehold.OwnerEndedError) return scope.owner?.isRunning === false;
  if (error instanceof ProgramError) return error === scope.owner?.controller.signal.reason;
  return stage.isDatabaseError(error) && isTroubled;
}

function judgeWrite(record: Record, write: Write, isThere: boolean, wasSent: boolean) {
  const { name, surely, perhaps, outcome } = write;
  const rejected = surely.find(isRejected);
  if (rejected) record.check('leavesNothing', !isThere, `${rejected.name} rejected, and ${name} is there`);
  if (outcome === 'refused')
    record.check('refusedIsUnsent', !isThere && !wasSent, `${name} was refused, and sent`);
  if (outcome === 'resolved' && ![...surely, ...perhaps].some(isFailing)) {
    record.check('keepsWrites', isThere, `${name} resolved, in no transaction that rejected, and is lost`);
  }
}

/** Of the writes that a transaction would have kept had it resolved, all are there or none. */
function judgeUnknown(record: Record, writes: Write[], rows: number[]) {
  for (const unknown of new Set(writes.flatMap(({ surely }) => surely.filter(isUnknown)))) {
    const atStake = writes.filter(
      ({ outcome, surely, perhaps }) =>
        outcome === 'resolved' &&
        surely.includes(unknown) &&
        ![...surely, ...perhaps].some((each) => each !== unknown && isFailing(each)),
    );
    const kept = atStake.filter(({ row }) => rows.includes(row)).length;
    record.check('unknownIsWhole', kept === 0 || kept === atStake.length, `${unknown.name} is there in part`);
  }
}

/** Calls that had to wait their turn must not overtake each other. */
function judgeOrder(record: Record, writes: Write[], sent: number[]) {
  const routed = writes.filter(({ route, row }) => route && sent.includes(row));
  for (const [index, { name, route, row }] of routed.entries()) {
    const before = routed
      .slice(0, index)
      .findLast((each) => each.route!.every((part, at) => part === route![at]));
    if (before)
      record.check('inOrder', sent.indexOf(before.row) < sent.indexOf(row), `${name} passed ${before.name}`);
  }
}

/** The innermost transaction that did not resolve decides which of the two is due. */
export function judgeHooks(record: Record) {
  for (const { name, surely, perhaps, commits, rollbacks } of record.hooks) {
    const outcome = surely.findLast(isFailing)?.outcome ?? 'resolved';
    const isSure =
      outcome !== 'partly committed' && !perhaps.some((each) => isFailing(each) && !surely.includes(each));
    const isRight = isSure
      ? commits === Number(outcome === 'resolved') && rollbacks === Number(outcome === 'rejected')
      : commits + rollbacks <= 1;
    record.check('hooksRunOnce', isRight, `${name} heard of ${commits} commits and ${rollbacks} rollbacks`);
  }
}

export function judgeSettings(record: Record, shard: Shard, rows: Map<number, Values>) {
  for (const { name, row, settings } of record.writes.filter(
    (write) => write.shard === shard && rows.has(write.row),
  )) {
    const [used, given] = [rows.get(row)!, settings].map(({ a, b }) => `a = "${a}", b = "${b}"`);
    record.check('ownSettings', used === given, `${name} ran with ${used}, where its caller had ${given}`);
  }
}

/** Holds what the program was told against what the tables have. A table that cannot be read is left out. */
export function judgeTables(record: Record, stage: Stage, tables: { [shard in Shard]?: number[] }) {
  for (const shard of SHARDS) {
    const rows = tables[shard];
    if (!rows) continue;
    const sent = stage.sentRows?.(shard) ?? [];
    for (const { name, row } of record.writes.filter((write) => write.shard !== shard)) {
      record.check('rightDatabase', !rows.includes(row) && !sent.includes(row), `${name} went to "${shard}"`);
    }
  }
  for (const shard of SHARDS) {
    const rows = tables[shard];
    if (!rows) continue;
    const sent = stage.sentRows?.(shard) ?? [];
    const writes = record.writes.filter((write) => write.shard === shard);
    for (const write of writes) judgeWrite(record, write, rows.includes(write.row), sent.includes(write.row));
    judgeUnknown(record, writes, rows);
    judgeOrder(record, writes, sent);
  }
}
