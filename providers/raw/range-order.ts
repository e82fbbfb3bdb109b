interface Task {
  readonly start: number;
  readonly end: number;
  readonly done: Promise<void>;
}

/** Runs tasks on overlapping ranges in the order of the calls, and all others at once. */
export class RangeOrder {
  private readonly tasks = new Set<Task>();

  get isIdle(): boolean {
    return this.tasks.size === 0;
  }

  overlaps(start: number, length: number): boolean {
    return !this.isIdle && this.overlapping(start, length).length > 0;
  }

  run(start: number, length: number, work: () => Promise<void>): Promise<void> {
    const earlier = this.overlapping(start, length);
    const result = earlier.length > 0 ? Promise.allSettled(earlier).then(work) : work();
    const task: Task = { start, end: start + length, done: result.finally(() => this.tasks.delete(task)) };
    this.tasks.add(task);
    return task.done;
  }

  async settled(): Promise<void> {
    while (!this.isIdle) await Promise.allSettled([...this.tasks].map((task) => task.done));
  }

  private overlapping(start: number, length: number): Promise<void>[] {
    const found: Promise<void>[] = [];
    for (const task of this.tasks) if (task.start < start + length && start < task.end) found.push(task.done);
    return found;
  }
}
