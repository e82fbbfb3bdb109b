import type { Socket } from "node:net";
import { createSecureContext, createServer, type TLSSocket } from "node:tls";
import { errorMessage, RetrolunError } from "../../errors.js";
import type { NbdServerTls } from "./types.js";

/** Fails now on settings that would fail every client later. */
export function checkTls({ key, cert, ca, requireClientCertificate }: NbdServerTls): void {
  try {
    if (!key?.length || !cert?.length) throw new Error("a key and a certificate are needed");
    if (requireClientCertificate && !ca) throw new Error("client certificates need a CA to verify them");
    if (ca !== undefined && !ca.includes("CERTIFICATE-----"))
      throw new Error("the CA is not a PEM certificate");
    createSecureContext({ key, cert, ca });
  } catch (cause) {
    const message = `cannot use the TLS settings: ${errorMessage(cause)}; give matching PEM files`;
    throw new RetrolunError("INVALID_TLS", message, { cause });
  }
}

/** Only a `tls.Server` verifies client certificates. One for each socket tells us whose result is whose. */
export function acceptTls(plain: Socket, settings: NbdServerTls): Promise<TLSSocket> {
  const { key, cert, ca, requireClientCertificate } = settings;
  return new Promise((resolve, reject) => {
    const refuse = (reason: string): void => reject(new RetrolunError("NBD_TLS", `TLS failed: ${reason}`));
    createServer({ key, cert, ca, requestCert: ca !== undefined, rejectUnauthorized: false })
      .on("tlsClientError", (error) => refuse(error.message.trim()))
      .on("secureConnection", (socket) => {
        socket.disableRenegotiation();
        if (socket.authorized || !requireClientCertificate) resolve(socket);
        else {
          refuse(`the client has no certificate that the CA verifies (${socket.authorizationError})`);
          socket.destroy();
        }
      })
      .emit("connection", plain);
  });
}

export function certificateNames(socket: TLSSocket): string[] {
  if (!socket.authorized) return [];
  const { subject, subjectaltname = "" } = socket.getPeerCertificate();
  // Node quotes a name that holds a comma or other odd characters, and escapes the comma. No host has such a name.
  const dnsNames = subjectaltname.split(", ").flatMap((entry) => /^DNS:([^"]+)$/.exec(entry)?.[1] ?? []);
  return [...new Set([subject?.CN ?? [], dnsNames].flat())];
}
