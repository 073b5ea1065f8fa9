/** True under `npm run test:models`, which adds the bounds that are too slow for the quick suite. */
export const IS_DEEP = import.meta.env.MODE === 'deep';
