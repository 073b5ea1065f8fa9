/** Declares actions by name alone: a machine says what is to be done, and whoever runs it does it. */
export function effects<const Name extends string>(...names: Name[]): Record<Name, () => void> {
  return Object.fromEntries(names.map((name) => [name, () => {}])) as Record<Name, () => void>;
}
