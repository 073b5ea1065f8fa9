// What the drop-ins for pg and mysql2 share. Nothing here knows a driver.
export { announce, forwardStalls, keepAsItIs, warnOfFailure, warnOfRejections } from './announce.js';
export { letQueriesFinish, withinLimit, type RunningQueries } from './cleaning.js';
export { Lending, type DropInTransactionOptions } from './lending.js';
export { follow, LeaseholdOption, type SharedOptions } from './options.js';
export { Router, type RoutingOptions } from './router.js';
