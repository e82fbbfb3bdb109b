/**
 * `undefined` when the operation finished inside the call, so that the fast path makes no promise.
 * Several operations may share one promise. A failure is thrown or rejected; `await` covers every case.
 */
export type Completion = Promise<void> | undefined;

/** A run of bytes with one allocation state. */
export interface Extent {
  readonly lengthBytes: number;
  /** Takes no space. */
  readonly hole: boolean;
  /** Known to read as zeroes. */
  readonly zero: boolean;
}

export interface ZeroOptions {
  /** Report the range as allocated afterwards (NBD's NO_HOLE). */
  readonly noHole?: boolean;
  /** Fail with ENOTSUP, changing nothing, unless zeroing is faster than writing. */
  readonly fast?: boolean;
}

/**
 * Bytes at offsets, at any alignment. Callers keep ranges inside the device and leave a buffer alone
 * until its operation completes. Overlapping changes take effect in the order of the calls.
 * A device that cannot be changed fails with EPERM.
 */
export interface BlockDevice {
  readonly sizeBytes: number;
  /** Fills all of `target`. */
  read(offsetBytes: number, target: Buffer): Completion;
  /** Readable once complete; a crash may undo it until flushed. */
  write(offsetBytes: number, data: Buffer): Completion;
  zero(offsetBytes: number, lengthBytes: number, options?: ZeroOptions): Completion;
  /** Releases the range, which then reads as zeroes. */
  trim(offsetBytes: number, lengthBytes: number): Completion;
  /** Makes durable every change that completed before this call. */
  flush(): Completion;
  /** Consecutive extents from the offset: at least one, never past the range, perhaps ending short of it. */
  extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]>;
}
