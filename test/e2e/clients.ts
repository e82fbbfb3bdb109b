import { execa } from "execa";
import { onTestFinished } from "vitest";
import { NbdClient } from "../../protocol/nbd/index.js";
import { Service } from "../../scripts/rigs/service.js";

export const MIB = 1024 ** 2;

/** Runs qemu-io commands in order. A failed command or a pattern that does not match rejects. */
export function qemuIo(uri: string, ...commands: string[]) {
  const readOnly = commands.every((command) => command.startsWith("read")) ? ["-r"] : [];
  return execa("qemu-io", ["-f", "raw", ...readOnly, ...commands.flatMap((command) => ["-c", command]), uri]);
}

export async function nbdinfo(uri: string) {
  return JSON.parse((await execa("nbdinfo", ["--json", uri])).stdout);
}

/** The ranges that the export reports as holding data, as [offset, length]. */
export async function dataRanges(uri: string) {
  const extents = JSON.parse((await execa("nbdinfo", ["--map", "--json", uri])).stdout);
  return extents.filter(({ type }) => type === 0).map(({ offset, length }) => [offset, length]);
}

export async function withClient<Result>(uri: string, use: (client: NbdClient) => Promise<Result>) {
  const client = await NbdClient.connect(uri);
  return use(client).finally(() => client.destroy());
}

export function readBytes(uri: string, offset: number, length: number) {
  return withClient(uri, async (client) => {
    const data = Buffer.alloc(length);
    await client.read(offset, data);
    return data;
  });
}

/** A process that is killed when the running test ends. */
export function background(program: string, args: string[], options = {}) {
  const service = new Service(program, args, options);
  onTestFinished(async () => {
    await service.kill();
  });
  return service;
}
