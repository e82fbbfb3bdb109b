import { shellWord } from "../../protocol/control/text.js";
import type { NbdPeer } from "../../protocol/nbd/index.js";
import type { Marks } from "./marks.js";
import type { Masks } from "./masks.js";
import type { HostBarrier, Request } from "./policy.js";

/** For the log: why a client was kept out, and the commands that would let it in. */
export function adviceFor(
  { marks, masks, tenants }: { marks: Marks; masks: Masks; tenants: HostBarrier },
  { subject, history }: Request,
  peer: NbdPeer,
  hosts: readonly string[],
): string {
  const hidden = [subject.parent, subject].find((each) => each && marks.of(each).hidden);
  if (hidden) return `it is hidden; to show it: retrolun mark ${hidden.name} --no-hidden`;
  const grant = masks.grants(subject).find(({ host }) => hosts.includes(host));
  const flags = `${grant?.readOnly ? " --read-only" : ""}${history ? " --history" : ""}`;
  const host = grant?.host ?? hosts[0];
  const container = host && tenants.barring(subject, host);
  if (container)
    return `container "${container}" does not allow ${host}; to let it in, add it with: retrolun container set ${container} --hosts`;
  const unmask = `retrolun unmask ${subject.name} --host ${host ?? "NAME"}${flags}`;
  if (host) return `it is masked; to let the client in: ${unmask}`;
  const [certName] = peer.certificateNames;
  const identity = certName
    ? `--cert-name ${shellWord(certName)}`
    : `--address ${peer.address?.split("%")[0]}`;
  return `the client is no known host; to let it in: retrolun host add NAME ${identity} && ${unmask}`;
}
