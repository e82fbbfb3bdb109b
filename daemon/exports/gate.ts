import type { BlockDevice } from "../../protocol/block-device.js";
import { type PointName, parsePoint } from "../../protocol/control/points.js";
import { quote } from "../../protocol/control/text.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import type { MetaContext, NbdExport, NbdExports, NbdPeer } from "../../protocol/nbd/index.js";
import { adviceFor } from "../access/advice.js";
import { describePeer } from "../access/hosts.js";
import type { Request } from "../access/policy.js";
import type { Services } from "../services.js";
import { ThrottledDevice } from "../tenants/throttle.js";
import type { Lease } from "./leases.js";
import { type Content, snapshotOf, snapshotsOf, type Target } from "./namespace.js";

const DIRTY_BITMAP = "qemu:dirty-bitmap:";

/** The only way from an NBD client to bytes. What it refuses looks to the client like a missing export. */
export class Gate implements NbdExports {
  private isClosing = false;

  constructor(
    private readonly services: Services,
    private readonly warn: (message: string) => void,
  ) {}

  list(peer: NbdPeer): string[] {
    const { namespace, hosts, policy } = this.services;
    const known = hosts.of(peer);
    if (known.length === 0) return [];
    return namespace
      .targets()
      .flatMap((target) => [...(target.deleted ? [] : [target]), ...snapshotsOf(target)])
      .filter((subject) => policy.admits({ subject, history: false }, known))
      .map(({ name }) => name);
  }

  async open(text: string, peer: NbdPeer): Promise<NbdExport | undefined> {
    const { namespace, hosts, policy, leases, store } = this.services;
    const refuse = (why: string): undefined => {
      this.warn(`refused ${quote(text)} to ${describePeer(peer)}: ${why}`);
    };
    let point: PointName;
    try {
      point = parsePoint(text, store.now());
    } catch (error) {
      refuse(errorMessage(error));
      // What is wrong with a point's spelling says nothing about what exists.
      if (text.includes("@")) throw error;
      return undefined;
    }
    const live = point.selector.kind === "now";
    while (live && leases.bar(point.name)) await leases.bar(point.name);

    // From here to the lease is one step, so that every later change finds the lease.
    const target = namespace.find(point.name);
    const request = target && requestFor(target, point);
    if (!target || !request) return refuse("there is no such export");
    const known = hosts.of(peer);
    if (!policy.admits(request, known)) return refuse(adviceFor(this.services, request, peer, known));
    const { readOnly } = policy.judge(request, known);
    const anchor = leases.anchor(peer, target, text, point.selector);
    const lease: Lease = {
      peer,
      target,
      request,
      live,
      anchor,
      readOnly,
      usesHistory: false,
      revoked: false,
    };
    leases.all.add(lease);
    try {
      const content = await target.open(anchor?.selector ?? point.selector);
      if (anchor && content.seq !== undefined) anchor.selector = { kind: "seq", seq: content.seq };
      return this.exportOf(lease, target, content);
    } catch (error) {
      leases.all.delete(lease);
      refuse(errorMessage(error));
      throw error;
    }
  }

  /** Fails the requests that wait for a limit, which could otherwise hold up a stop for long. */
  abandonThrottled(): void {
    this.isClosing = true;
  }

  private exportOf(lease: Lease, target: Target, content: Content): NbdExport {
    const { hosts, policy, leases, log, tenants } = this.services;
    const throttle = tenants.throttleOf(target);
    const isReadOnly = (): boolean => lease.readOnly || !content.writable;
    const isAbandoned = (): boolean => lease.revoked || this.isClosing;
    const throttled = new ThrottledDevice(content.device, throttle, isAbandoned, isReadOnly);
    const bitmaps = (snapshots: readonly string[]): string[] => {
      const known = hosts.of(lease.peer);
      if (!content.changesSince || !policy.admits({ subject: target, history: true }, known)) return [];
      return snapshots.filter((name) => {
        const subject = snapshotOf(target, name);
        return subject && policy.admits({ subject, history: false }, known);
      });
    };
    const report = (what: string): void => {
      if (!lease.connection) return;
      const { id, exportName } = lease.connection;
      log.info({ connection: id }, `${describePeer(lease.peer)} ${what} ${quote(exportName)}`);
    };
    return {
      get device(): BlockDevice {
        return throttle.isActive ? throttled : content.device;
      },
      description: content.description,
      get readOnly(): boolean {
        return isReadOnly();
      },
      listContexts: () => bitmaps(target.snapshotNames()).map((name) => DIRTY_BITMAP + name),
      openContext(context): Promise<MetaContext> {
        const [snapshot] = bitmaps([context.slice(DIRTY_BITMAP.length)]);
        if (snapshot === undefined) {
          throw new RetrolunError("SNAPSHOT_NOT_FOUND", `there is no context ${quote(context)} any more`);
        }
        lease.usesHistory = true;
        return content.changesSince!(snapshot);
      },
      connected(connection): void {
        if (lease.revoked) throw new Error(`"${target.name}" changed during the handshake; connect again`);
        lease.connection = connection;
        report("opened");
      },
      close(): void {
        leases.all.delete(lease);
        content.close?.();
        report("closed");
      },
    };
  }
}

function requestFor(target: Target, { selector }: PointName): Request | undefined {
  if (selector.kind === "now") return target.deleted ? undefined : { subject: target, history: false };
  if (selector.kind !== "snapshot") return { subject: target, history: true };
  const subject = snapshotOf(target, selector.name);
  return subject && { subject, history: false };
}
