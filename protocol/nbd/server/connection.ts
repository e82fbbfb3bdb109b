import { errorMessage } from "../../errors.js";
import { Command } from "../constants.js";
import type { Receiver, Wire } from "../wire.js";
import { Account, type BufferPool } from "./buffers.js";
import { Commands } from "./commands.js";
import type { Agreement } from "./handshake.js";
import { Input } from "./input.js";
import { Output } from "./output.js";
import type { Poller } from "./poller.js";
import type { NbdConnection, NbdCounters, NbdLimits, NbdPeer } from "./types.js";

/** Replies go out once this much has gathered, so that the client works on them while we make more. */
const SEND_BYTES = 64 * 1024;
/** With this much that the client has not taken, reading ahead would only cool in the cache. */
const MAX_UNSENT_BYTES = 1280 * 1024;
const MAX_STATUS_REQUESTS = 8;
/** Transfers of this size keep every core busy with copying, so polling would only take time from them. */
const BULK_BYTES = 128 * 1024;

/** After this much work, the connection lets the event loop turn. Bytes stand in for work done in microtasks. */
const SLICE_MS = 2;
const SLICE_BYTES = 4 * 2 ** 20;
const REQUEST_COST_BYTES = 4096;
const CLOCK_INTERVAL_BYTES = 64 * 1024;

export interface ConnectionSetting {
  readonly id: number;
  readonly pool: BufferPool;
  readonly limits: NbdLimits;
  readonly poller: Poller;
  problem(message: string): void;
  /** Called once, when the socket is gone and no request is under way. */
  release(): void;
}

/**
 * The transmission phase of one client: when to take requests, when to send replies, and how it ends.
 * Whatever happens (bytes arrive, the device completes, the socket drains) ends in `advance`.
 */
export class Connection implements NbdConnection, Receiver {
  readonly id: number;
  readonly peer: NbdPeer;
  readonly exportName: string;
  readonly connectedTime: number = Date.now();
  readonly counters: NbdCounters;
  /** Resolves after `release`. */
  readonly finished: Promise<void>;

  /** `closing` takes no more requests, but answers those under way. */
  private state: "open" | "closing" | "cut" = "open";
  private readonly account: Account;
  private readonly input: Input;
  private readonly output: Output;
  private readonly commands: Commands;
  private finish!: () => void;
  private endedAtMs: number | undefined;
  private advancing = false;
  private yielding = false;
  private advanceDue = false;
  /** Requests have had to wait, so the client may have given up on them. */
  private delayed = false;
  private isBulk = false;
  private sliceMs = 0;
  private sliceBytes = 0;

  constructor(
    private readonly wire: Wire,
    agreement: Agreement,
    private readonly setting: ConnectionSetting,
  ) {
    this.id = setting.id;
    this.peer = agreement.peer;
    this.exportName = agreement.name;
    this.account = new Account(setting.pool, () => setImmediate(this.advance));
    this.input = new Input(this.account, agreement.dialect === "extended");
    this.output = new Output(wire, this.account, this.advance);
    this.commands = new Commands(agreement, this.account, this.output, {
      settled: (urgent) => this.settled(urgent),
      problem: setting.problem,
    });
    this.counters = this.commands.counters;
    this.finished = new Promise<void>((resolve) => {
      this.finish = resolve;
    })
      .then(setting.release)
      .catch((error) => setting.problem(`an export failed to close: ${errorMessage(error)}`));
    wire.closed.then(() => this.cut());
  }

  /** Since when the connection has been waiting for its client to send or take bytes. */
  get stalledSinceMs(): number {
    const never = Number.POSITIVE_INFINITY;
    return Math.min(
      this.input.stalledSinceMs ?? never,
      this.output.stalledSinceMs ?? this.endedAtMs ?? never,
    );
  }

  get holdsScarceBuffers(): boolean {
    return this.state !== "cut" && this.account.holdsScarceBlocks;
  }

  window(): Buffer | undefined {
    return this.state === "open" ? this.input.window() : undefined;
  }

  receive(data: Buffer, lengthBytes: number): void {
    if (this.state !== "open") return;
    this.setting.poller.woke(performance.now());
    this.input.receive(data, lengthBytes);
    this.advance();
  }

  /** A client that leaves without saying so may be writing the same blocks over a new connection already. */
  ended(): void {
    try {
      if (this.wire.socket.destroyed) this.cut();
      else if (!this.input.holdsDisconnect()) this.close();
    } catch (error) {
      this.drop(errorMessage(error));
    }
  }

  close(): void {
    if (this.state !== "open") return;
    this.state = "closing";
    this.input.stalledSinceMs = undefined;
    if (!this.commands.reads.unfinished) this.account.stopWaiting();
    this.advance();
  }

  cut(): Promise<void> {
    if (this.state !== "cut") {
      this.state = "cut";
      this.commands.stopped = true;
      this.wire.destroy();
      // Not at once: the caller may be the device, in the middle of an operation on our buffers.
      queueMicrotask(this.advance);
    }
    return this.finished;
  }

  drop(reason: string): void {
    if (this.state !== "cut") this.setting.problem(`dropped: ${reason}`);
    this.cut();
  }

  private readonly advance = (): void => {
    if (this.advancing) return;
    this.advancing = true;
    try {
      if (this.state !== "cut" && !this.yielding) this.takeRequests();
    } catch (error) {
      this.drop(errorMessage(error));
    }
    this.advancing = false;
    if (this.state === "cut") this.cleanUp();
    else this.sendReplies();
  };

  private takeRequests(): void {
    const { commands, input, output } = this;
    let clockMs = performance.now();
    let clockedBytes = this.sliceBytes;
    while (this.state !== "cut" && output.unsentBytes < MAX_UNSENT_BYTES && this.wire.socket.writable) {
      if (this.saturated()) {
        this.delayed = !input.empty;
        break;
      }
      if (this.delayed) {
        // A write that its client has abandoned must not land on top of a newer one: see first if it is still there.
        this.delayed = false;
        output.flush();
        output.probe();
        this.yieldTurn();
        return;
      }
      const workBytes = commands.reads.unfinished ? commands.reads.step() : this.takeRequest();
      if (workBytes === 0) break;
      if (output.unsentBytes >= SEND_BYTES) output.flush();
      this.sliceBytes += workBytes;
      if (this.sliceBytes - clockedBytes >= CLOCK_INTERVAL_BYTES) {
        const now = performance.now();
        this.sliceMs += now - clockMs;
        clockMs = now;
        clockedBytes = this.sliceBytes;
      }
      if (this.sliceMs >= SLICE_MS || this.sliceBytes >= SLICE_BYTES) {
        this.yieldTurn();
        return;
      }
    }
    this.sliceMs += performance.now() - clockMs;
  }

  /** Returns the work that it stands for, or 0 if there is no request to take. */
  private takeRequest(): number {
    if (this.state !== "open") return 0;
    const request = this.input.next();
    if (!request) {
      this.delayed = this.input.starved;
      return 0;
    }
    if (request.type === Command.DISC) {
      request.releasePayload();
      this.state = "closing";
      return 0;
    }
    this.isBulk = request.lengthBytes >= BULK_BYTES;
    this.commands.start(request);
    return REQUEST_COST_BYTES + (request.payload?.length ?? 0);
  }

  /** Never true of a connection that has nothing outstanding, so each one makes progress whatever the others hold. */
  private saturated(): boolean {
    const { underWay, statusUnderWay } = this.commands;
    if (underWay === 0 && this.output.stalledSinceMs === undefined) return false;
    const { limits, pool } = this.setting;
    return (
      underWay >= limits.maxRequestsInFlight ||
      statusUnderWay >= MAX_STATUS_REQUESTS ||
      (this.account.heldBytes >= limits.connectionBufferBytes && this.input.stalledSinceMs === undefined) ||
      pool.lanes[0].short
    );
  }

  private sendReplies(): void {
    const { commands, output, wire } = this;
    const waitForChanges = commands.changeStarted && commands.underWay > 0 && output.unsentBytes > 0;
    commands.changeStarted = false;
    // Changes often complete in a microtask. Their replies can then share a socket write with those of the reads.
    if (waitForChanges) queueMicrotask(this.advanceAfterMicrotasks);
    else output.flush();
    if (!this.isBulk) this.setting.poller.rested();
    wire.setPaused(this.state === "open" && this.input.full);
    const idle = commands.underWay === 0 && !commands.reads.unfinished && output.unsentBytes === 0;
    if (this.state === "closing" && idle && this.endedAtMs === undefined) {
      this.endedAtMs = performance.now();
      wire.socket.destroySoon();
    }
  }

  private settled(urgent: boolean): void {
    if (this.commands.underWay === 0) this.advanceNow();
    else if (urgent) this.advanceAfterMicrotasks();
    else if (!this.advanceDue) {
      this.advanceDue = true;
      setImmediate(this.advanceWhenDue);
    }
  }

  private advanceNow(): void {
    this.output.flush();
    this.advance();
  }

  /** A tick that is queued from a microtask runs when all microtasks have. */
  private readonly advanceAfterMicrotasks = (): void => process.nextTick(() => this.advanceNow());

  private readonly advanceWhenDue = (): void => {
    this.advanceDue = false;
    this.advanceNow();
  };

  private yieldTurn(): void {
    this.yielding = true;
    setImmediate(() => {
      this.yielding = false;
      this.sliceMs = this.sliceBytes = 0;
      this.advanceNow();
    });
  }

  private cleanUp(): void {
    this.account.stopWaiting();
    this.input.discard();
    this.output.discard();
    if (this.commands.underWay === 0) this.finish();
  }
}
