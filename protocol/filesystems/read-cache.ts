/** Keeps the most recently used results of asynchronous reads. Callers of one key share one read. */
export class ReadCache<Key, Value> {
  private readonly entries = new Map<Key, { value: Promise<Value>; weight: number }>();
  private weight = 0;

  constructor(
    private readonly capacity: number,
    private readonly weigh: (value: Value) => number,
  ) {}

  get(key: Key, read: () => Promise<Value>): Promise<Value> {
    const known = this.entries.get(key);
    const entry = known ?? { value: read(), weight: 0 };
    this.entries.delete(key);
    this.entries.set(key, entry);
    if (known) return known.value;
    entry.value.then(
      (value) => {
        if (this.entries.get(key) !== entry) return;
        entry.weight = this.weigh(value);
        this.weight += entry.weight;
        for (const oldest of this.entries.keys()) {
          if (this.weight <= this.capacity) break;
          this.forget(oldest);
        }
      },
      () => this.entries.get(key) === entry && this.forget(key),
    );
    return entry.value;
  }

  forget(key: Key): void {
    this.weight -= this.entries.get(key)?.weight ?? 0;
    this.entries.delete(key);
  }
}
