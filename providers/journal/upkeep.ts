import { errorMessage, isOutOfSpace } from "../../protocol/errors.js";
import { SharedTask } from "../../protocol/tasks.js";
import type { Checkpointer } from "./checkpointer.js";
import type { Collector } from "./collector/collector.js";
import type { Log } from "./log/log.js";
import type { Spares } from "./log/spares.js";
import type { StoreEvent } from "./types.js";

const TICKS_PER_CHECKPOINT = 5;
const QUIET_TICKS_BEFORE_SPARES_GO = 30;

export interface UpkeepOptions {
  readonly log: Log;
  readonly checkpointer: Checkpointer;
  readonly collector: Collector;
  readonly spares: Spares;
  refreshSpace(): Promise<void>;
  onEvent(event: StoreEvent): void;
}

/** What a store needs done as time passes, whether or not anyone writes. */
export class Upkeep {
  private readonly task = new SharedTask(() => this.work());
  private quietTicks = 0;
  private ticksWithWork = 0;
  private seenSeq = 0;

  constructor(private readonly options: UpkeepOptions) {}

  tick(): void {
    const { log, onEvent } = this.options;
    if (log.commits.failure || this.task.running) return;
    this.task.run().catch((error) => {
      if (!isOutOfSpace(error) && !log.commits.failure)
        onEvent({ level: "warn", message: errorMessage(error) });
    });
  }

  settled(): Promise<void> {
    return this.task.settled();
  }

  private async work(): Promise<void> {
    const { log, checkpointer, collector, spares, refreshSpace } = this.options;
    this.quietTicks = log.seq === this.seenSeq ? this.quietTicks + 1 : 0;
    this.seenSeq = log.seq;
    this.ticksWithWork = checkpointer.hasWork ? this.ticksWithWork + 1 : 0;
    await refreshSpace();
    if (log.queue.stall) await log.written();
    if (this.quietTicks === QUIET_TICKS_BEFORE_SPARES_GO) await spares.discard();
    collector.maintain(this.quietTicks > 0);
    if (this.ticksWithWork < TICKS_PER_CHECKPOINT) return;
    this.ticksWithWork = 0;
    await checkpointer.run();
  }
}
