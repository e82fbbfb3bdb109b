import type { FioJob } from "../../rigs/fio.js";
import { peakResidentBytes } from "../../rigs/usage.js";
import { flushed, LARGE_WRITE, RANDOM_WRITE } from "../loads.js";
import { figure, GIB, MIB, type Row, type Suite } from "../row.js";
import { repeat } from "../statistics.js";

function peakWhileWriting(name: string, how: string, job: FioJob): Row {
  return {
    name,
    async run(bench) {
      const size = bench.scaled(4 * GIB);
      const peaks = await repeat(bench.settings.rounds, async () => {
        const daemon = await bench.startDaemon(["--lun", `disk:${size}`]);
        await flushed(daemon.uri("disk"), { ...job, size });
        const peak = peakResidentBytes(daemon.service.pid) / MIB;
        await bench.clear();
        return peak;
      });
      return [
        figure(`Peak resident memory, writing ${size / MIB} MiB ${how}`, "MiB", peaks, { atMost: 256 }),
      ];
    },
  };
}

export const memory: Suite = {
  name: "memory",
  rows: [
    peakWhileWriting("memory-large", "in order", LARGE_WRITE),
    peakWhileWriting("memory-random", "at random", RANDOM_WRITE),
  ],
};
