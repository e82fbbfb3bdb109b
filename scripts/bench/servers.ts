import { truncate, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { execa } from "execa";
import { TestAuthority } from "../../test/support/certificates.js";
import type { Daemon } from "../rigs/daemon.js";
import { Service } from "../rigs/service.js";
import { accepts, freePort, unixUri } from "../rigs/sockets.js";
import type { Bench } from "./bench.js";

export type ServerName = "retrolun" | "nbdkit" | "qemu-nbd" | "nbdkit null";

export const EXPORT = "disk";

export interface ServerOptions {
  readonly transport?: "tcp" | "tls";
  /** For retrolun: the LUN's history window, and more arguments of `serve`. */
  readonly keep?: string;
  readonly serveArgs?: readonly string[];
}

/** A running server with one empty export. */
export interface Server {
  uri: string;
  service: Service;
  readonly directory: string;
  /** Only retrolun has one. */
  readonly daemon?: Daemon;
  snapshot?(): Promise<void>;
}

interface Place {
  readonly port?: number;
  readonly tls?: ReturnType<TestAuthority["server"]>;
  uri(socketPath: string): string;
}

export async function startServer(bench: Bench, name: ServerName, options: ServerOptions): Promise<Server> {
  const place = await choosePlace(bench, options);
  if (name === "retrolun") return startRetrolun(bench, place, options);
  return name === "qemu-nbd" ? startQemu(bench, place) : startNbdkit(bench, place, name === "nbdkit null");
}

async function choosePlace(bench: Bench, { transport }: ServerOptions): Promise<Place> {
  if (!transport) return { uri: (socketPath) => unixUri(socketPath, EXPORT) };
  const port = await freePort();
  const location = `127.0.0.1:${port}/${EXPORT}`;
  if (transport === "tcp") return { port, uri: () => `nbd://${location}` };
  const authority = new TestAuthority(bench.newDirectory());
  const certificates = encodeURIComponent(authority.client("bench").directory);
  return { port, tls: authority.server(), uri: () => `nbds://${location}?tls-certificates=${certificates}` };
}

async function startRetrolun(
  bench: Bench,
  { port, tls, uri }: Place,
  options: ServerOptions,
): Promise<Server> {
  const daemon = await bench.startDaemon([
    ...(port ? ["--listen", `127.0.0.1:${port}`] : []),
    ...(tls ? ["--tls-cert", tls.certPath, "--tls-key", tls.keyPath] : []),
    ...(options.serveArgs ?? []),
  ]);
  await daemon.call("lun.create", { name: EXPORT, size: bench.settings.sizeBytes, keep: options.keep });
  if (port) {
    await daemon.cli("host", "add", "loopback", "--address", "127.0.0.1/32");
    await daemon.cli("unmask", EXPORT, "--host", "loopback");
  }
  const snapshot = async (): Promise<void> => {
    await daemon.call("snapshot.create", { snapshots: [`${EXPORT}@before`] });
  };
  return {
    uri: uri(daemon.nbdSocket),
    service: daemon.service,
    directory: daemon.directory,
    daemon,
    snapshot,
  };
}

async function listening(program: string, args: string[], path: string, port?: number): Promise<Service> {
  const service = new Service(program, args);
  await service.until("it listened", () => accepts(port ? { host: "127.0.0.1", port } : { path }));
  return service;
}

async function startNbdkit(bench: Bench, { port, tls, uri }: Place, discards: boolean): Promise<Server> {
  const directory = bench.newDirectory();
  const [socket, image] = [join(directory, "nbd.sock"), join(directory, "disk.img")];
  await writeFile(image, "");
  await truncate(image, bench.settings.sizeBytes);
  const args = [
    "--foreground",
    ...(port ? ["--ipaddr=127.0.0.1", `--port=${port}`] : [`--unix=${socket}`]),
    ...(tls ? ["--tls=require", `--tls-certificates=${tls.directory}`] : []),
    ...(discards ? ["null", `size=${bench.settings.sizeBytes}`] : ["file", `file=${image}`]),
  ];
  return { uri: uri(socket), service: await listening("nbdkit", args, socket, port), directory };
}

async function startQemu(bench: Bench, { port, tls, uri }: Place): Promise<Server> {
  const directory = bench.newDirectory();
  const socket = join(directory, "nbd.sock");
  const serve = async (image: string, ...creation: string[]): Promise<Service> => {
    const path = join(directory, image);
    await execa("qemu-img", ["create", "-f", "qcow2", ...creation, path, String(bench.settings.sizeBytes)]);
    const credentials = `tls-creds-x509,id=tls,endpoint=server,verify-peer=off,dir=${tls?.directory}`;
    const args = [
      ...["--format=qcow2", "--cache=writeback", "--persistent", "--shared=8", `--export-name=${EXPORT}`],
      ...(port ? ["--bind=127.0.0.1", `--port=${port}`] : [`--socket=${socket}`]),
      ...(tls ? ["--object", credentials, "--tls-creds=tls"] : []),
    ];
    return listening("qemu-nbd", [...args, path], socket, port);
  };
  const server: Server = {
    uri: uri(socket),
    service: await serve("base.qcow2"),
    directory,
    async snapshot(): Promise<void> {
      await server.service.stop();
      server.service = await serve("overlay.qcow2", "-b", "base.qcow2", "-F", "qcow2");
    },
  };
  return server;
}
