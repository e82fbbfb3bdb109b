import { readFile } from "node:fs/promises";
import { isIPv6 } from "node:net";
import { invalid, quote } from "../protocol/control/text.js";
import { parseName, parseSize } from "../protocol/control/values.js";
import { errorMessage, RetrolunError } from "../protocol/errors.js";
import type { NbdServerTls } from "../protocol/nbd/index.js";
import type { LogSettings } from "./log.js";
import type { TcpAddress } from "./tcp.js";

const NBD_PORT = 10809;

/** Paths of PEM files. */
export interface TlsSettings {
  readonly cert?: string;
  readonly key?: string;
  readonly ca?: string;
  /** Also serve TCP clients that do not start TLS. */
  readonly optional?: boolean;
  /** For imports, if `cert` is not fit for a client. */
  readonly clientCert?: string;
  readonly clientKey?: string;
}

export interface RemoteSettings {
  readonly url?: string;
  readonly takeOver?: boolean;
  readonly readOnly?: boolean;
  readonly localSize?: number;
  /** Milliseconds. */
  readonly uploadInterval?: number;
  readonly compress?: boolean;
  readonly keyFile?: string;
}

export interface DaemonSettings {
  /** An absolute path. */
  readonly data: string;
  readonly listen?: readonly TcpAddress[];
  /** Created if they are missing. */
  readonly luns?: readonly { name: string; size: number }[];
  readonly maxSize?: number;
  readonly cacheSize?: number;
  readonly tls?: TlsSettings;
  readonly remote?: RemoteSettings;
  readonly metricsListen?: TcpAddress;
  readonly consoleListen?: TcpAddress;
  /** Where importing daemons connect, with TLS. */
  readonly controlListen?: TcpAddress;
  readonly providers?: readonly { module: string; options?: unknown }[];
  readonly log?: LogSettings;
}

export function parseListenWithPort(text: string): TcpAddress {
  if (/:\d+$/.test(text.trim())) return parseListen(text);
  throw invalid(`${quote(text)} names no port; write it like 127.0.0.1:8080`);
}

/** `HOST:PORT`, `[IPV6]:PORT`, or a host alone for NBD's own port. */
export function parseListen(text: string): TcpAddress {
  const [, bracketed, plain, port = NBD_PORT] =
    /^(?:\[(.+)\]|([\w.-]+))(?::(\d{1,5}))?$/.exec(text.trim()) ?? [];
  const host = bracketed ?? plain;
  // The resolver would take a bare number for an address, and "0" for every interface.
  if (!host || /^\d+$/.test(host) || (bracketed && !isIPv6(bracketed)) || Number(port) > 65_535) {
    throw invalid(
      `${quote(text)} is not an address to listen on; write it like 127.0.0.1:10809 or [::]:10809`,
    );
  }
  return { host, port: Number(port) };
}

export function parseLun(text: string): { name: string; size: number } {
  const [name, size, ...rest] = text.split(":");
  if (size === undefined || rest.length > 0)
    throw invalid(`${quote(text)} is not NAME:SIZE; write it like db:10G`);
  return { name: parseName(name!), size: parseSize(size) };
}

/** `undefined` if TLS is off. */
export async function loadTls({
  cert,
  key,
  ca,
  optional,
}: TlsSettings = {}): Promise<NbdServerTls | undefined> {
  if ([cert, key, ca].every((path) => path === undefined)) return undefined;
  if (!cert || !key) throw invalid("TLS needs a certificate and its key; give both --tls-cert and --tls-key");
  const read = (path: string): Promise<Buffer> =>
    readFile(path).catch((cause) => {
      throw new RetrolunError(
        "INVALID_TLS",
        `cannot read the TLS file ${quote(path)}: ${errorMessage(cause)}`,
      );
    });
  return {
    cert: await read(cert),
    key: await read(key),
    ca: ca === undefined ? undefined : await read(ca),
    required: !optional,
  };
}
