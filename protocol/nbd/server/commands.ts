import type { Completion } from "../../block-device.js";
import { DeviceError, errorMessage } from "../../errors.js";
import { Command, CommandFlag, Errno } from "../constants.js";
import type { Account } from "./buffers.js";
import { queryContexts } from "./contexts.js";
import type { Agreement } from "./handshake.js";
import { endTiming, newLatency, startTiming } from "./latency.js";
import type { Output } from "./output.js";
import { type ReadHost, Reads } from "./reads.js";
import { errnoOf, Replies } from "./replies.js";
import { type Request, refusal } from "./request.js";
import type { NbdCounters } from "./types.js";

const NO_STATUS = new DeviceError("EINVAL", "block status needs a selected metadata context and a length");
const REPORT_INTERVAL_MS = 1000;

/** Requests that wait for one promise. */
interface Batch {
  readonly completion: Promise<void>;
  readonly flushes: boolean;
  readonly requests: Request[];
}

export interface CommandEvents {
  /** Replies are ready. Unless they are urgent, more may follow in this turn of the event loop. */
  settled(urgent: boolean): void;
  problem(message: string): void;
}

/** Carries out the requests of one connection, in the order given, and answers them. */
export class Commands implements ReadHost {
  readonly counters: NbdCounters = {
    reads: 0,
    writes: 0,
    flushes: 0,
    bytesRead: 0,
    bytesWritten: 0,
    errors: 0,
    latency: { read: newLatency(), write: newLatency(), flush: newLatency() },
  };
  readonly reads: Reads;
  /** Operations that the device has not completed. */
  underWay = 0;
  statusUnderWay = 0;
  /** A change was started whose reply may be only a microtask away. */
  changeStarted = false;
  /** Nothing more may reach the device. */
  stopped = false;

  private readonly replies: Replies;
  private latestBatch: Batch | undefined;
  private reportedAtMs = -REPORT_INTERVAL_MS;

  constructor(
    private readonly agreement: Agreement,
    account: Account,
    output: Output,
    private readonly events: CommandEvents,
  ) {
    this.replies = new Replies(output, agreement.dialect);
    this.reads = new Reads(agreement.target, account, output, this.replies, this);
  }

  start(request: Request): void {
    const { type, lengthBytes } = request;
    const { counters } = this;
    const refused = refusal(request, this.agreement.target, this.agreement.dialect);
    if (refused) this.refuse(request, refused);
    else if (type === Command.BLOCK_STATUS) this.startStatus(request);
    else if (type === Command.FLUSH) {
      request.timing = startTiming(counters.latency.flush, ++counters.flushes);
      this.callDevice(request, true);
    } else if (lengthBytes === 0 || type === Command.CACHE)
      this.replies.success(request, type === Command.READ);
    else if (type === Command.READ) {
      request.timing = startTiming(counters.latency.read, ++counters.reads);
      this.reads.begin(request);
    } else {
      request.timing = startTiming(counters.latency.write, ++counters.writes);
      this.callDevice(request, false);
    }
  }

  began(): void {
    this.underWay++;
  }

  settled(urgent: boolean): void {
    this.underWay--;
    this.events.settled(urgent);
  }

  deviceFailed(request: Request, error: unknown): void {
    this.refuse(request, error);
    // Declining a fast zero is an ordinary answer, and a failing disk must not flood the log.
    const now = performance.now();
    if (errnoOf(error, request) === Errno.ENOTSUP || now - this.reportedAtMs < REPORT_INTERVAL_MS) return;
    this.reportedAtMs = now;
    this.events.problem(`a request failed: ${errorMessage(error)}`);
  }

  private refuse(request: Request, error: unknown): void {
    request.releasePayload();
    this.counters.errors++;
    this.replies.failure(request, error);
  }

  private callDevice(request: Request, flushes: boolean): void {
    let completion: Completion;
    try {
      completion = flushes ? this.agreement.target.device.flush() : this.change(request);
    } catch (error) {
      this.deviceFailed(request, error);
      return;
    }
    if (!completion) {
      this.completed(request, flushes);
      return;
    }
    this.underWay++;
    this.changeStarted ||= !flushes;
    // A device may give many operations one promise. They then cost one `then`, and share a socket write.
    const latest = this.latestBatch;
    if (latest?.completion === completion && latest.flushes === flushes) latest.requests.push(request);
    else this.openBatch({ completion, flushes, requests: [request] });
  }

  private change({ type, flags, offsetBytes, lengthBytes, payload }: Request): Completion {
    const { device } = this.agreement.target;
    if (type === Command.WRITE) return device.write(offsetBytes, payload!);
    if (type === Command.TRIM) return device.trim(offsetBytes, lengthBytes);
    const noHole = (flags & CommandFlag.NO_HOLE) !== 0;
    return device.zero(offsetBytes, lengthBytes, { noHole, fast: (flags & CommandFlag.FAST_ZERO) !== 0 });
  }

  private openBatch(batch: Batch): void {
    this.latestBatch = batch;
    batch.completion.then(
      () => this.closeBatch(batch, undefined),
      (error) => this.closeBatch(batch, { error }),
    );
  }

  private closeBatch(batch: Batch, failure: { error: unknown } | undefined): void {
    if (this.latestBatch === batch) this.latestBatch = undefined;
    for (const request of batch.requests) {
      if (failure) this.deviceFailed(request, failure.error);
      else this.completed(request, batch.flushes);
    }
    this.underWay -= batch.requests.length;
    this.events.settled(true);
  }

  private completed(request: Request, flushed: boolean): void {
    request.releasePayload();
    if (!flushed && request.type === Command.WRITE) this.counters.bytesWritten += request.lengthBytes;
    if (flushed || !(request.flags & CommandFlag.FUA)) {
      if (request.timing) endTiming(request.timing);
      this.replies.success(request, false);
    } else if (!this.stopped) this.callDevice(request, true);
  }

  private startStatus(request: Request): void {
    const { contexts } = this.agreement;
    if (contexts.length === 0 || request.lengthBytes === 0) {
      this.refuse(request, NO_STATUS);
      return;
    }
    this.began();
    this.statusUnderWay++;
    queryContexts(contexts, request)
      .then(
        (lists) => {
          for (const [index, extents] of lists.entries()) {
            this.replies.status(request, index + 1, extents, index === lists.length - 1);
          }
        },
        (error) => this.deviceFailed(request, error),
      )
      .then(() => {
        this.statusUnderWay--;
        this.settled(true);
      });
  }
}
