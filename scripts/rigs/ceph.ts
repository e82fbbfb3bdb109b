import { randomBytes, randomUUID } from "node:crypto";
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { execa } from "execa";
import { Service } from "./service.js";
import { accepts, freePort } from "./sockets.js";

export const CEPH_TOOLS = ["monmaptool", "ceph", "ceph-mon", "ceph-osd", "radosgw", "radosgw-admin"];

const STEP_MS = 120_000;
const MEMORY_BYTES = 2 * 1024 ** 3;
/** Keeps freed buffers in the process. Otherwise Ceph spends much of its time taking the same pages again. */
const GLIBC_TUNABLES = [
  `glibc.malloc.mmap_threshold=${32 * 1024 ** 2}`,
  `glibc.malloc.trim_threshold=${1024 ** 3}`,
  `glibc.malloc.top_pad=${64 * 1024 ** 2}`,
].join(":");

/** A real S3 server on loopback. Address its buckets by path. */
export interface S3Server {
  readonly endpoint: string;
  readonly region: string;
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly services: readonly Service[];
  stop(): Promise<void>;
}

/**
 * Starts a monitor, an OSD and a gateway, with all their files in `directory`. Objects are held in memory, or with
 * `diskBytes` in BlueStore on a file of that size, which is slower to start and takes them twice as fast.
 */
export async function startCeph(directory: string, diskBytes?: number): Promise<S3Server> {
  const [fsid, monitorPort, gatewayPort] = [randomUUID(), await freePort(), await freePort()];
  const accessKeyId = randomBytes(10).toString("hex").toUpperCase();
  const secretAccessKey = randomBytes(20).toString("hex");
  const configPath = join(directory, "ceph.conf");
  const monmap = join(directory, "monmap");
  for (const name of ["mon", "osd", "rgw"]) await mkdir(join(directory, name), { recursive: true });
  await writeFile(configPath, configuration(directory, fsid, monitorPort, gatewayPort, diskBytes));

  const options = { cwd: directory, env: { ...process.env, CEPH_CONF: configPath, GLIBC_TUNABLES } };
  const run = (program: string, ...args: string[]): Promise<unknown> =>
    execa(program, args, { ...options, timeout: STEP_MS });
  const services: Service[] = [];
  const serve = (program: string, ...args: string[]): Service => {
    services.push(new Service(program, ["-f", ...args], options));
    return services.at(-1)!;
  };
  const listening = (service: Service, port: number): Promise<void> =>
    service.until("it listened", () => accepts({ host: "127.0.0.1", port }), STEP_MS);
  const stop = async (): Promise<void> => {
    await Promise.all(services.map((service) => service.kill()));
  };

  try {
    await run(
      "monmaptool",
      "--create",
      "--fsid",
      fsid,
      "--addv",
      "a",
      `[v2:127.0.0.1:${monitorPort}]`,
      monmap,
    );
    await run("ceph-mon", "--mkfs", "-i", "a", "--monmap", monmap);
    await listening(serve("ceph-mon", "-i", "a"), monitorPort);
    await run("ceph", "osd", "create");
    await run("ceph-osd", "--mkfs", "-i", "0");
    serve("ceph-osd", "-i", "0");
    const keys = [`--access-key=${accessKeyId}`, `--secret-key=${secretAccessKey}`];
    await run("radosgw-admin", "user", "create", "--uid=test", "--display-name=test", ...keys);
    await listening(serve("radosgw"), gatewayPort);
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    endpoint: `http://127.0.0.1:${gatewayPort}`,
    region: "us-east-1",
    accessKeyId,
    secretAccessKey,
    services,
    stop,
  };
}

function configuration(
  directory: string,
  fsid: string,
  monitorPort: number,
  gatewayPort: number,
  diskBytes: number | undefined,
): string {
  const objectStore =
    diskBytes === undefined
      ? `memstore\nmemstore device bytes = ${MEMORY_BYTES}`
      : `bluestore\nbluestore block create = true\nbluestore block size = ${diskBytes}`;
  return `[global]
fsid = ${fsid}
mon host = v2:127.0.0.1:${monitorPort}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = ${directory}
crash dir = ${directory}
admin socket =
pid file =
log file = ${directory}/$name.log
mon cluster log file = ${directory}/cluster.log
mon data = ${directory}/mon
mon data avail crit = 0
osd data = ${directory}/osd
osd objectstore = ${objectStore}
osd pool default size = 1
osd pool default min size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
paxos propose interval = 0.05
rgw data = ${directory}/rgw
rgw frontends = beast endpoint=127.0.0.1:${gatewayPort}
rgw thread pool size = 16
`;
}
