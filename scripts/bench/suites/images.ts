import { rm } from "node:fs/promises";
import { join } from "node:path";
import { execa } from "execa";
import { flushed, LARGE_WRITE } from "../loads.js";
import { figure, MIB, type Row, type Suite } from "../row.js";
import { elapsedMs, repeat } from "../statistics.js";

/** For each side in a round. Memory that a virtual machine has handed back adds up to half to either, by chance. */
const TRIES = 3;

/** From an image to a raw disk, or back. Without `-t writeback`, qemu-img does not flush. */
function convert(from: string, fromFormat: string, to: string, toFormat: string): Promise<unknown> {
  return execa("qemu-img", ["convert", "-t", "writeback", "-f", fromFormat, "-O", toFormat, from, to]);
}

function against(direction: "import" | "export", format: "raw" | "qcow2"): Row {
  return {
    name: `${direction}-${format}`,
    async run(bench) {
      const { rounds, sizeBytes } = bench.settings;
      const times = await repeat(rounds, async () => {
        const daemon = await bench.startDaemon(["--lun", `disk:${sizeBytes}`]);
        const folder = bench.newDirectory();
        const [input, output] = [join(folder, "input"), join(folder, "output")];
        const [from, to] = direction === "import" ? [format, "raw"] : ["raw", format];
        await flushed(daemon.uri("disk"), { ...LARGE_WRITE, size: sizeBytes });
        await convert(daemon.uri("disk"), "raw", input, from);
        // A virtual machine hands idle memory back, and is slow to get it again: both sides start with it warm,
        // and with their source in the page cache.
        const timed = async (work: () => Promise<unknown>): Promise<number> => {
          await bench.settle(daemon.service);
          await execa("nbdcopy", [daemon.uri("disk"), "null:"]);
          await convert(input, from, output, to);
          await rm(output);
          return elapsedMs(work).finally(() => rm(output, { force: true }));
        };
        const fastest = { ours: Infinity, theirs: Infinity };
        for (let attempt = 0; attempt < TRIES; attempt++) {
          const operands = direction === "import" ? [input, `copy${attempt}`] : ["disk", output];
          const theirs = await timed(() => convert(input, from, output, to));
          const ours = await timed(() => daemon.cli("image", direction, ...operands, "--format", format));
          fastest.theirs = Math.min(fastest.theirs, theirs);
          fastest.ours = Math.min(fastest.ours, ours);
        }
        await bench.clear();
        return fastest;
      });
      const title = `Image ${direction}, ${format}, ${sizeBytes / MIB} MiB`;
      const ratios = times.map(({ ours, theirs }) => ours / theirs);
      return [
        figure(`${title}: time against qemu-img convert`, "×", ratios, { atMost: 1.25 }),
        {
          ...figure(
            title,
            "ms",
            times.map(({ ours }) => ours),
          ),
          detail: true,
        },
        {
          ...figure(
            `${title}, by qemu-img convert`,
            "ms",
            times.map(({ theirs }) => theirs),
          ),
          detail: true,
        },
      ];
    },
  };
}

export const images: Suite = {
  name: "images",
  rows: [
    against("import", "raw"),
    against("import", "qcow2"),
    against("export", "raw"),
    against("export", "qcow2"),
  ],
};
