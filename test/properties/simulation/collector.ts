const RealWeakRef = globalThis.WeakRef;
const collected = new WeakSet<object>();

/** A real collection takes as long as many schedules, and cannot be told what to take. */
class ScriptedWeakRef<T extends object> {
  readonly #target: T;

  constructor(target: T) {
    this.#target = target;
  }

  deref() {
    return collected.has(this.#target) ? undefined : this.#target;
  }
}

/** From now on, weak references to it are empty. */
export function collect(target: object) {
  collected.add(target);
}

export function scriptCollector(isOn: boolean) {
  globalThis.WeakRef = isOn ? (ScriptedWeakRef as unknown as WeakRefConstructor) : RealWeakRef;
}
