const LONGEST_NAME = 120;

const SHORT = /^[\w.~-]{0,15}$/;
/** Such as `password-resets`, `getCustomerOrders` and `quarterly_report.csv`. */
const WORDS = /^[a-z]{1,20}(?:[._-][a-z]{1,20}|[A-Z][a-z]{2,20}){0,5}$/;

/**
 * Names reach logs and dashboards, so this leaves out the query, the fragment, the host and its credentials,
 * and stars each part of the path that could be a token or an address.
 */
export function requestName(method = 'GET', target = '/'): string {
  const path = target.replace(/^(?:[a-z][a-z\d+.-]*:\/\/)?[^/?#]*/i, '').replace(/[?#;].*/s, '');
  const parts = path.slice(0, 4 * LONGEST_NAME).split('/');
  const shown = parts.map((part) => (SHORT.test(part) || WORDS.test(part) ? part : '*')).join('/');
  return `${method} ${shown || '/'}`.slice(0, LONGEST_NAME);
}
