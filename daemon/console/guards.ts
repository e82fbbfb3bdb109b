import { createHash, timingSafeEqual } from "node:crypto";
import type { IncomingHttpHeaders } from "node:http";
import { BlockList, isIP } from "node:net";
import { RetrolunError } from "../../protocol/errors.js";

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet("127.0.0.0", 8);
LOOPBACK.addAddress("::1", "ipv6");

/** A request that is turned away before any method sees it. */
export class Refusal extends RetrolunError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super("REFUSED", message);
  }
}

export function isLoopback(host: string): boolean {
  if (isIP(host) === 0) return host.toLowerCase() === "localhost";
  return LOOPBACK.check(host, isIP(host) === 6 ? "ipv6" : "ipv4");
}

/** Host stops a site that points its own name at loopback. Any port will do, since a tunnel changes it. */
export function checkSite({ host = "", origin }: IncomingHttpHeaders): void {
  const [, bracketed, plain] = /^(?:\[(.+)\]|([^:]+))(?::\d+)?$/.exec(host) ?? [];
  if (!isLoopback(bracketed ?? plain ?? "")) {
    throw new Refusal(403, "the console answers only as localhost or a loopback address");
  }
  if (origin !== undefined && origin !== `http://${host}`) {
    throw new Refusal(403, "the console answers only its own page");
  }
}

export function checkToken({ authorization = "" }: IncomingHttpHeaders, token: string): void {
  if (timingSafeEqual(digest(authorization), digest(`Bearer ${token}`))) return;
  throw new Refusal(
    401,
    "the token is missing or out of date; open the link in console.url, in the daemon's data directory",
  );
}

/** Gives both sides of the comparison one length. */
function digest(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}
