import { randomBytes } from "node:crypto";
import { RetrolunError } from "../../protocol/errors.js";
import type { Context } from "../control/context.js";
import type { Content, ExportKind, Target } from "../exports/namespace.js";
import { withoutPast } from "../exports/namespace.js";
import type { Services } from "../services.js";

const MAX_HELD = 4096;

/** Unlisted exports through which a command moves data. Each ends with the control connection that made it. */
export class HeldExports<T extends Pick<Content, "device" | "writable">> implements ExportKind {
  private readonly held = new Map<string, { value: T; owner: Context }>();

  constructor(
    private readonly services: Services,
    private readonly release: (value: T) => unknown,
  ) {
    services.namespace.add(this);
  }

  names(): string[] {
    return [];
  }

  find(name: string): Target | undefined {
    const value = this.held.get(name)?.value;
    if (!value) return undefined;
    const { device, writable } = value;
    return withoutPast({ name, id: `transfer/${name}`, noun: "transfer" }, () => ({ device, writable }));
  }

  /** Before acquiring what `add` will hold. */
  requireRoom(count: number): void {
    if (this.held.size + count <= MAX_HELD) return;
    throw new RetrolunError(
      "LIMIT_EXCEEDED",
      `transfers hold at most ${MAX_HELD} points; wait for some to end`,
    );
  }

  add(value: T, owner: Context): string {
    const name = `_transfer-${randomBytes(16).toString("hex")}`;
    const { turns, leases } = this.services;
    owner.onClose(() =>
      turns.run(async () => {
        if (!this.held.delete(name)) return;
        await leases.withoutClients([name], true, async () => this.release(value));
      }),
    );
    this.held.set(name, { value, owner });
    return name;
  }

  get(name: string, owner: Context): T {
    const entry = this.held.get(name);
    if (entry?.owner === owner) return entry.value;
    throw new RetrolunError("TRANSFER_NOT_FOUND", `this connection holds no transfer "${name}"; start again`);
  }

  /** The caller takes over what was held. */
  forget(name: string): void {
    this.held.delete(name);
  }
}
