/** Settles as the work does, or fails as soon as the signal is aborted. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}

/** Gives a task a signal that is aborted when its time is up. */
export async function withDeadline<T>(
  limitMs: number,
  task: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(new Error(`it took more than ${limitMs / 1000} s`)), limitMs);
  return task(deadline.signal).finally(() => clearTimeout(timer));
}
