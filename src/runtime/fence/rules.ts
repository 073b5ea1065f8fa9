/** What the views of a fenced adapter need to know about the driver. */
export interface FenceRules {
  /** Whether an object that a view hands out can reach the socket, and so needs a view of its own. */
  reachesSocket?(value: object): boolean;
}
