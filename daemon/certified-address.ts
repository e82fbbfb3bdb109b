import type { X509Certificate } from "node:crypto";
import { isIP, isIPv6 } from "node:net";
import { reachableAt, type TcpAddress } from "./tcp.js";

function isLoopback(host: string): boolean {
  return /^(localhost|127(\.\d+){3}|[0:]+:1)$/i.test(host);
}

/** Without wildcards, which no client can connect to. */
function namesIn({ subjectAltName, subject }: X509Certificate): string[] {
  const found = subjectAltName
    ? subjectAltName.matchAll(/(?:^|, )(?:DNS|IP Address):([\w.:-]+)(?=,|$)/g)
    : (subject ?? "").matchAll(/^CN=([\w.-]+)$/gm);
  return [...found].map(([, name]) => name!);
}

/** As `reachableAt`, but by a name in the certificate if one can lead to the listener: clients accept no other. */
export function certifiedAddress(
  listener: TcpAddress,
  ownName: string,
  certificate: X509Certificate | undefined,
): TcpAddress {
  const plain = reachableAt(listener, ownName);
  if (!certificate) return plain;
  if (isIP(plain.host) ? certificate.checkIP(plain.host.split("%")[0]!) : certificate.checkHost(plain.host))
    return plain;
  const leadsThere = (name: string): boolean => {
    if (listener.host === "::") return true;
    if (listener.host === "0.0.0.0") return !isIPv6(name);
    return !isIP(name) && isLoopback(name) === isLoopback(listener.host);
  };
  const names = namesIn(certificate).filter(leadsThere);
  return { ...plain, host: names.find((name) => !isLoopback(name)) ?? names[0] ?? plain.host };
}
