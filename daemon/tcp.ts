import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";
import { errorMessage, RetrolunError } from "../protocol/errors.js";

export interface TcpAddress {
  readonly host: string;
  readonly port: number;
}

/** `HOST:PORT`, or `[IPV6]:PORT`. */
export function formatAddress({ host, port }: TcpAddress): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** Where others find a listener. `ownName` stands in for one on all interfaces. */
export function reachableAt({ host, port }: TcpAddress, ownName: string): TcpAddress {
  return { host: host === "0.0.0.0" || host === "::" ? ownName : host, port };
}

export function listenFailed({ host, port }: TcpAddress, flag: string, cause: unknown): RetrolunError {
  const message = `cannot listen on ${host} port ${port} (${errorMessage(cause)}); change ${flag}`;
  return new RetrolunError("LISTEN_FAILED", message, { cause });
}

/** Resolves to the address with the port that it got. `flag` is the option that chose the address. */
export async function listenOn(server: Server, address: TcpAddress, flag: string): Promise<TcpAddress> {
  await once(server.listen({ ...address }), "listening").catch((cause) => {
    throw listenFailed(address, flag, cause);
  });
  return { host: address.host, port: (server.address() as AddressInfo).port };
}
