const MAX_RUNNING = 128;

interface Operation {
  readonly start: number;
  readonly end: number;
  readonly changes: boolean;
  begin(): void;
}

/**
 * A server may reorder the requests that are in flight together, but a block device may not reorder changes.
 * So operations start in the order of the calls, and each waits while an overlapping change is in flight.
 */
export class Order {
  private readonly running = new Set<Operation>();
  private waiting: Operation[] = [];
  private nextIndex = 0;
  private readonly idleWaiters: (() => void)[] = [];

  run<T>(start: number, end: number, changes: boolean, perform: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const operation: Operation = {
        start,
        end,
        changes,
        begin: () => {
          this.running.add(operation);
          perform()
            .then(resolve, reject)
            .then(() => {
              this.running.delete(operation);
              this.advance();
            });
        },
      };
      this.waiting.push(operation);
      this.advance();
    });
  }

  idle(): Promise<void> {
    return new Promise((resolve) => {
      this.idleWaiters.push(resolve);
      this.advance();
    });
  }

  private advance(): void {
    while (this.nextIndex < this.waiting.length && this.mayBegin(this.waiting[this.nextIndex]!)) {
      this.waiting[this.nextIndex++]!.begin();
    }
    // Not `shift`, which makes a long queue quadratic.
    if (this.nextIndex * 2 >= this.waiting.length) {
      this.waiting = this.waiting.slice(this.nextIndex);
      this.nextIndex = 0;
    }
    if (this.running.size === 0) for (const resolve of this.idleWaiters.splice(0)) resolve();
  }

  private mayBegin({ start, end, changes }: Operation): boolean {
    if (this.running.size >= MAX_RUNNING) return false;
    for (const other of this.running) {
      if ((changes || other.changes) && start < other.end && other.start < end) return false;
    }
    return true;
  }
}
