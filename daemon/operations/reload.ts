import { X509Certificate } from "node:crypto";
import { errorMessage } from "../../protocol/errors.js";
import type { Daemon } from "../daemon.js";
import { loadTls } from "../settings.js";

/** Reads the TLS files again, for the clients that connect from now on. It never fails. */
export async function reloadCertificates(daemon: Daemon): Promise<void> {
  const { settings, log } = daemon.services;
  try {
    const tls = await loadTls(settings.tls);
    if (!tls) return log.info("SIGHUP: TLS is off, so there is nothing to reload");
    const { validTo } = parseCertificate(tls.cert, settings.tls?.cert);
    if (Date.parse(validTo) < Date.now()) throw new Error(`the new certificate expired on ${validTo}`);
    // OpenSSL would take a half-written authority for none, and so shut every host out.
    if (tls.ca) parseCertificate(tls.ca, settings.tls?.ca);
    daemon.setTls(tls);
    log.info(`reloaded the certificates; the server's is valid until ${validTo}`);
  } catch (error) {
    log.error(`kept the old certificates: ${errorMessage(error)}`);
  }
}

function parseCertificate(pem: string | Buffer, path: string | undefined): X509Certificate {
  try {
    return new X509Certificate(pem);
  } catch {
    throw new Error(`${path} is not a whole PEM certificate`);
  }
}
