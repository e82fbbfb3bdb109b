import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect, vi } from "vitest";
import { main } from "../../../daemon/cli/main.js";
import { PATIENT, Rig } from "../rig.js";

export const MIB = 2 ** 20;

/** Runs a command in this process. */
export async function run(...args: string[]) {
  const output = { stdout: "", stderr: "" };
  const spies = (["stdout", "stderr"] as const).flatMap((name) => [
    vi.spyOn(process[name], "on").mockReturnThis(),
    vi.spyOn(process[name], "write").mockImplementation((text, done) => {
      output[name] += text;
      if (typeof done === "function") (done as () => void)();
      return true;
    }),
  ]);
  await main(args).finally(() => {
    for (const spy of spies) spy.mockRestore();
  });
  const { exitCode = 0 } = process;
  process.exitCode = undefined;
  return { ...output, exitCode };
}

/** A daemon, a folder for files, and commands against both. */
export async function desk() {
  const rig = await Rig.start();
  const folder = join(rig.data, "../files");
  mkdirSync(folder);
  const attempt = (...args: string[]) => run("--data", rig.data, ...args);
  return {
    rig,
    folder,
    attempt,
    path: (name: string) => join(folder, name),
    async json(...args: string[]) {
      const result = await attempt(...args, "--json");
      expect(result, result.stderr).toMatchObject({ exitCode: 0 });
      return JSON.parse(result.stdout);
    },
    async fails(message: RegExp, ...args: string[]) {
      const { exitCode, stderr } = await attempt(...args);
      expect(stderr).toMatch(/^retrolun: .*\n$/);
      expect(stderr).toMatch(message);
      return exitCode;
    },
    async put(name: string, offset: number, data: Buffer) {
      const client = await rig.connect(name);
      await client.write(offset, data).finally(() => client.close());
    },
    async content(name: string) {
      const client = await rig.connect(name);
      const data = Buffer.alloc(client.sizeBytes);
      await client.read(0, data).finally(() => client.close());
      return data;
    },
    /** The store's own list, which has the hidden ones too. */
    expectLuns: (...names: string[]) =>
      expect.poll(() => rig.daemon.services.store.luns().map(({ name }) => name), PATIENT).toEqual(names),
    snapshots: (name: string) => rig.daemon.services.namespace.get(name).snapshotNames(),
  };
}
