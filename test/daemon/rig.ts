import { join } from "node:path";
import { Writable } from "node:stream";
import { expect, onTestFinished } from "vitest";
import { Daemon } from "../../daemon/daemon.js";
import { createLogger } from "../../daemon/log.js";
import type { DaemonSettings } from "../../daemon/settings.js";
import { ControlClient } from "../../protocol/control/index.js";
import { formatNbdUri, NbdClient, type NbdClientOptions } from "../../protocol/nbd/index.js";
import { unlessAborted } from "../../protocol/tasks.js";
import { scratchDirectory } from "../support/scratch.js";

export const BLOCK = 4096;
export const PATIENT = { interval: 5, timeout: 30_000 };

/** A daemon in this process, with the real store, real sockets and a clock that only the test moves. */
export class Rig {
  readonly data = join(scratchDirectory(), "data");
  time = Date.parse("2026-12-20T10:00:00Z");
  log = "";
  daemon!: Daemon;
  client!: ControlClient;

  private constructor(private readonly settings: Partial<DaemonSettings>) {}

  /** It has the LUN `db`, and listens on loopback. */
  static async start(settings: Partial<DaemonSettings> = {}): Promise<Rig> {
    const rig = await Rig.startEmpty(settings);
    await rig.call("lun.create", { name: "db", size: "1M" });
    return rig;
  }

  static async startEmpty(settings: Partial<DaemonSettings>): Promise<Rig> {
    const rig = new Rig(settings);
    await rig.open();
    onTestFinished(() => rig.daemon.close());
    return rig;
  }

  readonly call: ControlClient["call"] = (method, ...params) => this.client.call(method, ...params);

  async restart() {
    await this.daemon.close();
    await this.open();
  }

  local(exportName: string) {
    return formatNbdUri({ path: join(this.data, "nbd.sock"), exportName });
  }

  tcp(exportName: string, tls = false) {
    return formatNbdUri({ ...this.daemon.services.listening[0]!, exportName, tls });
  }

  /** Takes a URI, or an export name on the Unix socket. */
  async connect(target: string, options?: NbdClientOptions) {
    const client = await NbdClient.connect(target.includes("://") ? target : this.local(target), options);
    onTestFinished(() => client.close().catch(() => {}));
    return client;
  }

  /** Fills one block with a byte. */
  async write(target: string, byte: number, block = 0) {
    await this.briefly(target, (client) => fill(client, byte, block));
  }

  /** The first byte of a block. */
  async read(target: string, block = 0) {
    return this.briefly(target, (client) => firstByte(client, block));
  }

  /** Resolves once the daemon has let go of the connection. */
  private async briefly<T>(target: string, use: (client: NbdClient) => Promise<T>) {
    const client = await this.connect(target);
    const { id } = this.daemon.nbd.connections().at(-1)!;
    try {
      return await use(client);
    } finally {
      await client.close();
      await expect
        .poll(() => this.daemon.nbd.connections().some((each) => each.id === id), PATIENT)
        .toBe(false);
    }
  }

  private async open() {
    const output = new Writable({
      write: (line, _, done) => {
        this.log += line;
        done();
      },
    });
    const settings = { data: this.data, listen: [{ host: "127.0.0.1", port: 0 }], ...this.settings };
    this.daemon = await Daemon.start(settings, createLogger({ format: "text" }, output), {
      now: () => this.time,
    });
    this.client = await ControlClient.connect({ data: this.data });
  }
}

export async function fill(client: NbdClient, byte: number, block = 0) {
  await client.write(block * BLOCK, Buffer.alloc(BLOCK, byte));
}

export async function firstByte(client: NbdClient, block = 0) {
  const bytes = Buffer.alloc(1);
  await client.read(block * BLOCK, bytes);
  return bytes[0];
}

/** For what would otherwise end only at a timeout of half a minute or more. */
export function promptly<T>(work: Promise<T>) {
  return unlessAborted(work, AbortSignal.timeout(10_000));
}

export function refused(call: Promise<unknown>, reason: string, message = /./) {
  return expect(call).rejects.toMatchObject({ reason, message: expect.stringMatching(message) });
}
