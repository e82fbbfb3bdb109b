import { hostname } from "node:os";
import { isoTime } from "../../protocol/control/time.js";
import { formatComponents, type VolumeDescription } from "../../protocol/images/components/index.js";
import { formatNbdUri } from "../../protocol/nbd/index.js";
import type { Services } from "../services.js";
import { fullName, type LunCopy, type Member, type SetRecord } from "../sets/catalog.js";
import { formatAddress, reachableAt } from "../tcp.js";

const MAX_ADDRESSES = 16;

/** `ownName` stands in for listeners on all interfaces. */
export function addressesOf({ listening }: Services, exportName: string, ownName = hostname()): string[] {
  const uris = listening.map((address) =>
    formatNbdUri({ ...reachableAt(address, ownName), exportName, tls: true }),
  );
  return [...new Set(uris)].slice(0, MAX_ADDRESSES);
}

function describeMember(services: Services, member: Member, copies: readonly LunCopy[]): VolumeDescription {
  const { extents, stripeBytes } = services.volumes.layoutOf(member.target);
  return {
    originHost: hostname(),
    name: member.target,
    snapshot: member.name,
    providerId: member.providerId,
    stripeBytes,
    mappings: member.luns.map((lun) => {
      const copy = copies.find(
        ({ target, providerId }) => target === lun && providerId === member.providerId,
      )!;
      return {
        source: { ...copy.source, addresses: addressesOf(services, lun) },
        target: { ...copy.information, addresses: addressesOf(services, fullName(copy)) },
      };
    }),
    extents: extents.map(({ lun, offsetBytes, lengthBytes }) => ({
      mapping: member.luns.indexOf(lun),
      offsetBytes,
      lengthBytes: Math.min(lengthBytes, member.sizeBytes),
    })),
  };
}

/** The backup components document of a finished set, with the addresses that the daemon has now. */
export function documentOf(services: Services, set: SetRecord): string {
  const { sets, transportListener } = services;
  const copies = sets.copies(set.id);
  const { address } = transportListener;
  const controlAddresses = address ? [formatAddress(reachableAt(address, hostname()))] : [];
  return formatComponents({
    setId: set.id,
    createdAt: isoTime(set.time),
    origin: { host: hostname(), controlAddresses },
    transportTo: set.to?.host,
    volumes: sets.members(set.id).map((member) => describeMember(services, member, copies)),
    writers: [...set.writers],
  });
}
