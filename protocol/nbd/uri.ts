import { isIPv6 } from "node:net";
import { RetrolunError } from "../errors.js";
import { DEFAULT_PORT, MAX_STRING_BYTES } from "./constants.js";
import { isProtocolString } from "./fields.js";

/** A Unix socket, or a TCP host and port. */
export type NbdEndpoint = { path: string } | { host: string; port: number };

export type NbdAddress = NbdEndpoint & {
  exportName: string;
  /** TLS is a must: the `nbds` schemes. */
  tls?: boolean;
  /** The name that the server's certificate must bear, if not the host's. */
  tlsHostname?: string;
  /** `false` accepts any server certificate. */
  tlsVerifyPeer?: boolean;
};

// Not `URL`, which resolves "." and ".." in the path: an export name is free text.
const URI = /^(nbds?)(\+unix)?:\/\/([^/?#]*)(?:\/([^?#]*))?(?:\?([^#]*))?$/is;
const AUTHORITY = /^(?:[^@]*@)?(?:\[([^\]]+)\]|([^:@[\]\s]*))(?::(\d*))?$/;
const PARAMETERS = ["socket", "tls-type", "tls-hostname", "tls-verify-peer"];

export function parseNbdUri(uri: string): NbdAddress {
  try {
    return parse(uri.trim());
  } catch (error) {
    if (!(error instanceof URIError)) throw error;
    throw new RetrolunError(
      "INVALID_URI",
      `${JSON.stringify(uri)} is not a usable NBD URI: ${error.message}`,
    );
  }
}

export function formatNbdUri(address: NbdAddress): string {
  const query: string[] = [];
  let location = "+unix://";
  if ("path" in address) query.push(`socket=${encode(address.path)}`);
  else {
    const host = isIPv6(address.host) ? `[${encode(address.host)}]` : encode(address.host);
    location = `://${host}:${address.port}`;
  }
  if (address.tlsHostname !== undefined) query.push(`tls-hostname=${encode(address.tlsHostname)}`);
  if (address.tlsVerifyPeer !== undefined) query.push(`tls-verify-peer=${Number(address.tlsVerifyPeer)}`);
  const base = `${address.tls ? "nbds" : "nbd"}${location}/${encode(address.exportName)}`;
  return query.length > 0 ? `${base}?${query.join("&")}` : base;
}

/** Node would silently cut a longer path, and so use another socket. */
export function checkEndpoint(endpoint: NbdEndpoint): void {
  if ("path" in endpoint && Buffer.byteLength(endpoint.path) > 107) {
    throw new RetrolunError(
      "SOCKET_PATH_TOO_LONG",
      `the socket path ${JSON.stringify(endpoint.path)} is longer than 107 bytes; choose a shorter one`,
    );
  }
}

function parse(uri: string): NbdAddress {
  const match = URI.exec(uri);
  if (!match) throw new URIError("write nbd[s]://HOST[:PORT]/EXPORT or nbd[s]+unix:///EXPORT?socket=PATH");
  const [, scheme = "", unix, authority = "", path = "", query = ""] = match;
  const parameters = parseQuery(query);
  const socket = parameters.get("socket");
  if (unix && !socket) throw new URIError("add ?socket=PATH");
  if (unix && authority) throw new URIError("a Unix socket has no host; put three slashes before the export");
  if (!unix && socket !== undefined) throw new URIError("socket= needs the scheme nbd+unix or nbds+unix");

  const exportName = decode(path);
  if (!isProtocolString(Buffer.from(exportName))) {
    throw new URIError(`an export name has at most ${MAX_STRING_BYTES} bytes, and no NUL`);
  }
  const endpoint = socket ? { path: socket } : parseAuthority(authority);
  const address: NbdAddress = { ...endpoint, exportName, tls: scheme.toLowerCase() === "nbds" };

  const tlsType = parameters.get("tls-type") ?? "x509";
  if (tlsType.toLowerCase() !== "x509") throw new URIError("the only tls-type supported is x509");
  const hostname = parameters.get("tls-hostname");
  if (hostname) address.tlsHostname = hostname;
  const verify = parameters.get("tls-verify-peer")?.toLowerCase();
  if (verify !== undefined) {
    if (!["0", "1", "false", "true"].includes(verify)) throw new URIError("tls-verify-peer is 0 or 1");
    address.tlsVerifyPeer = verify === "1" || verify === "true";
  }
  return address;
}

function parseAuthority(authority: string): NbdEndpoint {
  const match = AUTHORITY.exec(authority);
  if (!match) throw new URIError("write the server as HOST or HOST:PORT, with an IPv6 address in [brackets]");
  const [, bracketed, name, digits] = match;
  const host = decode(bracketed ?? name ?? "") || "localhost";
  if (bracketed && !isIPv6(host)) throw new URIError("brackets are for IPv6 addresses only");
  const port = digits ? Number(digits) : DEFAULT_PORT;
  if (port < 1 || port > 65535) throw new URIError("the port must be from 1 to 65535");
  return { host, port };
}

function parseQuery(query: string): Map<string, string> {
  const parameters = new Map<string, string>();
  for (const pair of query.split("&").filter(Boolean)) {
    const [key = "", ...value] = pair.split("=");
    const name = decode(key).toLowerCase();
    if (name.startsWith("x-")) continue;
    if (!PARAMETERS.includes(name)) {
      throw new URIError(`unknown parameter ${JSON.stringify(name)}; known are ${PARAMETERS.join(", ")}`);
    }
    if (parameters.has(name)) throw new URIError(`${name} is given twice`);
    parameters.set(name, decode(value.join("=")));
  }
  return parameters;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new URIError("its %-escapes are not UTF-8; write a percent sign as %25");
  }
}

/** Leaves what is legal and readable. Quotes are escaped, so that a URI can stand between them in a shell. */
function encode(text: string): string {
  return encodeURIComponent(text)
    .replace(/%(2F|3A|40)/g, decodeURIComponent)
    .replaceAll("'", "%27");
}
