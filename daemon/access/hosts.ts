import { BlockList, isIP } from "node:net";
import { invalid, quote } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { NbdPeer } from "../../protocol/nbd/index.js";
import type { Change, Store } from "../../providers/journal/index.js";
import { Table } from "../../providers/table.js";
import { formatAddress } from "../tcp.js";

/** The built-in host: clients of the Unix socket. */
export const LOCAL = "local";
const MAX_HOSTS = 10_000;

export interface Host {
  readonly address?: string;
  readonly certName?: string;
}

export function describePeer({ address, port = 0 }: NbdPeer): string {
  return address === undefined ? LOCAL : formatAddress({ host: address, port });
}

export class Hosts {
  private readonly table: Table<Host>;
  private readonly ranges = new WeakMap<Host, AddressRange>();

  constructor(store: Store) {
    this.table = new Table(store, "hosts");
  }

  all(): Map<string, Host> {
    return new Map([[LOCAL, {}], ...this.table.rows]);
  }

  require(name: string): void {
    if (name === LOCAL || this.table.rows.has(name)) return;
    const message = `there is no host "${name}"; add it with "retrolun host add ${name} --address CIDR"`;
    throw new RetrolunError("HOST_NOT_FOUND", message);
  }

  add(name: string, { address, certName }: Host): Change {
    if (address === undefined && certName === undefined) {
      throw invalid("a host needs an address range or a certificate name; give --address or --cert-name");
    }
    if (address !== undefined) new AddressRange(address);
    if (name === LOCAL || this.table.rows.has(name)) {
      throw new RetrolunError("HOST_EXISTS", `host "${name}" already exists; choose another name`);
    }
    if (this.table.rows.size >= MAX_HOSTS) {
      throw new RetrolunError("LIMIT_EXCEEDED", `a daemon knows at most ${MAX_HOSTS} hosts; delete some`);
    }
    return this.table.put(name, { address, certName });
  }

  remove(name: string): Change {
    this.require(name);
    if (name !== LOCAL) return this.table.remove(name);
    throw new RetrolunError("HOST_BUILT_IN", 'host "local" is built in; use "retrolun mask" to keep it out');
  }

  /** Every host that the client counts as. */
  of(peer: NbdPeer): string[] {
    const matching = [...this.table.rows]
      .filter(([, host]) => this.matches(host, peer))
      .map(([name]) => name);
    return peer.transport === "unix" ? [LOCAL, ...matching] : matching;
  }

  private matches(host: Host, { address, certificateNames }: NbdPeer): boolean {
    const certName = host.certName?.toLowerCase();
    if (certName !== undefined && !certificateNames.some((name) => name.toLowerCase() === certName))
      return false;
    if (host.address === undefined) return true;
    if (!this.ranges.has(host)) this.ranges.set(host, new AddressRange(host.address));
    return address !== undefined && this.ranges.get(host)!.has(address);
  }
}

class AddressRange {
  private readonly list = new BlockList();
  private readonly family: "ipv4" | "ipv6";

  constructor(text: string) {
    const [, address = "", prefix] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text.trim()) ?? [];
    const version = isIP(address);
    const maxBits = version === 4 ? 32 : 128;
    if (version === 0 || Number(prefix) > maxBits || /^::ffff:/i.test(address)) {
      throw invalid(
        `${quote(text)} is not an address range; write it like 10.0.0.5, 10.0.0.0/24 or fd00::/64`,
      );
    }
    this.family = version === 4 ? "ipv4" : "ipv6";
    this.list.addSubnet(address, Number(prefix ?? maxBits), this.family);
  }

  /** The families are kept apart: to a BlockList, `::/0` holds every IPv4 address too. */
  has(address: string): boolean {
    return this.family === `ipv${isIP(address)}` && this.list.check(address.split("%")[0]!, this.family);
  }
}
