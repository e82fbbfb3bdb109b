import type { ControlClient } from "../../protocol/control/client.js";
import { dataDirectory, socketPath } from "../../protocol/control/location.js";
import type { Params, Result } from "../../protocol/control/methods/index.js";
import type { CopyRange } from "../../protocol/copy.js";
import { NbdClient } from "../../protocol/nbd/client/client.js";
import { formatNbdUri } from "../../protocol/nbd/uri.js";

export type HeldSource = Result<"source.open">["sources"][number];

/** What a long command's work needs of its surroundings. */
export interface Watch {
  readonly signal: AbortSignal;
  /** Without a total, `done` is a count. */
  progress(label: string, done: number, totalBytes?: number): void;
  /** Something that the user should hear of. */
  note(text: string): void;
}

/** A command's side of a transfer: its control connection, and NBD connections for the data. */
export class Job {
  private readonly connections: NbdClient[] = [];
  private readonly files: { close(): Promise<void> }[] = [];

  constructor(
    readonly client: ControlClient,
    private readonly data: string | undefined,
    readonly watch: Watch,
  ) {
    // A server that has stopped answering must not hold up an interrupt.
    watch.signal.addEventListener("abort", () => this.disconnect());
  }

  async hold(points: string[], purpose?: Omit<Params<"source.open">, "points">): Promise<HeldSource[]> {
    return (await this.client.call("source.open", { points, ...purpose })).sources;
  }

  connect(held: { export: string }): Promise<NbdClient> {
    const path = socketPath(dataDirectory(this.data), "nbd");
    return this.connectTo(formatNbdUri({ path, exportName: held.export }));
  }

  async connectTo(uri: string): Promise<NbdClient> {
    const connection = await NbdClient.connect(uri);
    this.connections.push(connection);
    this.watch.signal.throwIfAborted();
    return connection;
  }

  async *changes(from: HeldSource, to: HeldSource): AsyncGenerator<CopyRange> {
    for (let next: number | undefined = 0; next !== undefined; ) {
      const page: Result<"source.diff"> = await this.client.call("source.diff", {
        from: from.export,
        to: to.export,
        next,
      });
      for (const { offset, length, zero } of page.extents)
        yield { offsetBytes: offset, lengthBytes: length, zero };
      next = page.next;
    }
  }

  /** It is closed with the job. */
  own<T extends { close(): Promise<void> }>(file: T): T {
    this.files.push(file);
    return file;
  }

  /** Drops the NBD connections. */
  disconnect(): void {
    for (const connection of this.connections.splice(0)) connection.destroy();
  }

  async close(): Promise<void> {
    this.disconnect();
    await Promise.allSettled(this.files.splice(0).map((file) => file.close()));
  }
}
