import type { Socket } from "node:net";
import { createServer, type Server, type TLSSocket } from "node:tls";
import { invalid } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { NbdPeer, NbdServerTls } from "../../protocol/nbd/index.js";
import { certificateNames } from "../../protocol/nbd/server/tls.js";
import { describePeer } from "../access/hosts.js";
import type { ControlServer } from "../control/server.js";
import { limitedWarnings } from "../log.js";
import type { Services } from "../services.js";
import { setNotFound } from "../sets/coordinator.js";
import { listenOn, type TcpAddress } from "../tcp.js";

/** Far below the control server's own limit, so that the network cannot crowd out local users. */
const MAX_CONNECTIONS = 64;
const HANDSHAKE_MS = 10_000;
const IDLE_MS = 60_000;
const ALLOWED_METHODS = ["transport.locate", "transport.release"];

/** The control socket for other daemons: a certificate may locate and release the sets made for it, no more. */
export class TransportListener {
  address: TcpAddress | undefined;
  private server: Server | undefined;
  private readonly sockets = new Set<Socket>();

  constructor(private readonly services: Services) {}

  async listen(control: ControlServer, tls: NbdServerTls | undefined): Promise<void> {
    const { settings, log } = this.services;
    if (!settings.controlListen) return;
    if (!tls?.ca)
      throw invalid("--control-listen checks certificates; give --tls-cert, --tls-key and --tls-ca");
    const { key, cert, ca } = tls;
    const warn = limitedWarnings(log);
    const options = {
      key,
      cert,
      ca,
      requestCert: true,
      rejectUnauthorized: true,
      handshakeTimeout: HANDSHAKE_MS,
    };
    const server = createServer(options, (socket) => this.accept(control, socket));
    this.server = server;
    server.maxConnections = MAX_CONNECTIONS;
    server.on("connection", (socket: Socket) => {
      this.sockets.add(socket.once("close", () => this.sockets.delete(socket)));
    });
    server.on("tlsClientError", (error, socket) => {
      warn(
        `a client of the control listener failed at TLS: ${socket.authorizationError ?? error.message.trim()}`,
      );
      socket.destroy();
    });
    this.address = await listenOn(server, settings.controlListen, "--control-listen");
    server.on("error", (error) => log.error(`the control listener failed: ${error.message}`));
  }

  /** For new connections. */
  setTls({ key, cert, ca }: NbdServerTls): void {
    this.server?.setSecureContext({ key, cert, ca });
  }

  close(): void {
    this.server?.close();
    for (const socket of this.sockets) socket.destroy();
  }

  private accept(control: ControlServer, socket: TLSSocket): void {
    const { sets, hosts } = this.services;
    socket.disableRenegotiation();
    socket.allowHalfOpen = true;
    socket.setTimeout(IDLE_MS, () => socket.destroy());
    const peer: NbdPeer = {
      transport: "tcp",
      address: socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, ""),
      port: socket.remotePort,
      tls: true,
      certificateNames: certificateNames(socket),
    };
    control.accept(socket, {
      name: describePeer(peer),
      authorize(method, params): void {
        if (!ALLOWED_METHODS.includes(method)) {
          throw new RetrolunError(
            "PERMISSION_DENIED",
            `only ${ALLOWED_METHODS.join(" and ")} are served here`,
          );
        }
        const { setId } = params as { setId: string };
        const to = sets.all.get(setId)?.to;
        const isTheHost =
          to && hosts.of(peer).includes(to.host) && hosts.all().get(to.host)?.certName === to.certName;
        // Another host's set answers exactly as a missing one.
        if (!isTheHost) throw setNotFound(setId);
      },
    });
  }
}
