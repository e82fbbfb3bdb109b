/** Gives a task a signal that is aborted when its time is up. */
export async function withDeadline<T>(
  limitMs: number,
  task: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(new Error(`it took more than ${limitMs / 1000} s`)), limitMs);
  return task(deadline.signal).finally(() => clearTimeout(timer));
}
