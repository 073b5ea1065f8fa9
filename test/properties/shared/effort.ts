// A run against planted faults needs only a verdict, and tries the first few of each seeded series before all.
const share = Number(process.env.LEASEHOLD_SHARE ?? 1);

export const SHRINKS = process.env.LEASEHOLD_SHARE === undefined;

/** Only a whole run can be held to what its schedules cover. */
export const IS_WHOLE = share === 1;

export const shareOf = (runs: number) => Math.ceil(runs * share);
