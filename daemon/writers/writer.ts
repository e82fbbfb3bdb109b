import type { Attributes } from "../../protocol/control/points.js";

export interface WriterCall {
  readonly setId: string;
  /** Like `db@nightly`. */
  readonly snapshots: readonly string[];
  /** Once it is aborted, the call must end soon, and must not take effect after a later thaw. */
  readonly signal: AbortSignal;
}

/** An application's part in one set. What a call resolves to goes into the set's document. */
export interface Writer {
  prepare?(call: WriterCall): Promise<Attributes | undefined>;
  freeze(call: WriterCall): Promise<Attributes | undefined>;
  /** Follows every freeze, also one that failed or was cut short. After a crash, it is the only call. */
  thaw(call: WriterCall): Promise<unknown>;
}
