import { once } from "node:events";
import { connect } from "node:tls";
import { ControlClient } from "../../protocol/control/client.js";
import { quote } from "../../protocol/control/text.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import type { NbdClientTls } from "../../protocol/nbd/index.js";
import { unlessAborted } from "../../protocol/tasks.js";
import { withDeadline } from "../deadline.js";
import type { Services } from "../services.js";
import { loadTls, parseListenWithPort } from "../settings.js";

const CALL_MS = 30_000;

/** What this daemon shows to another. The files are read anew, so that renewed ones are used. */
export async function clientCredentials({ settings }: Services): Promise<NbdClientTls> {
  const { cert, key, ca, clientCert, clientKey } = settings.tls ?? {};
  const tls =
    ca && (await loadTls(clientCert ? { cert: clientCert, key: clientKey, ca } : { cert, key, ca }));
  if (tls) return { cert: tls.cert, key: tls.key, ca: tls.ca };
  const message =
    "an import needs this daemon's certificate; start it with --tls-cert, --tls-key and --tls-ca";
  throw new RetrolunError("INVALID_TLS", message);
}

/** Makes calls to the control listener of the daemon that has a set. Only one that the CA vouches for is believed. */
export async function callOrigin<T>(
  services: Services,
  address: string,
  task: (client: ControlClient, host: string) => Promise<T>,
): Promise<T> {
  const { host, port } = parseListenWithPort(address);
  const socket = connect({ host, port, ...(await clientCredentials(services)) });
  const converse = async (): Promise<T> => {
    await once(socket, "secureConnect");
    return task(new ControlClient(socket), host);
  };
  try {
    return await withDeadline(CALL_MS, (signal) =>
      unlessAborted(unlessAborted(converse(), signal), services.stopping.signal),
    );
  } catch (cause) {
    if (cause instanceof RetrolunError && cause.reason === "SET_NOT_FOUND") {
      const message = `the daemon at ${address} has no such set for this daemon's certificate; it is deleted, or was made --to another host`;
      throw new RetrolunError(cause.reason, message);
    }
    if (cause instanceof RetrolunError && cause.reason !== "CONNECTION_CLOSED") throw cause;
    const why =
      cause instanceof RetrolunError
        ? "it hung up"
        : errorMessage(cause instanceof AggregateError ? cause.errors[0] : cause);
    const message = `cannot reach the daemon at ${quote(address)} (${why}); check its --control-listen and both certificates, or give --from`;
    throw new RetrolunError("ORIGIN_UNREACHABLE", message, { cause });
  } finally {
    socket.destroy();
  }
}
