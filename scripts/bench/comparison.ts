import type { FioResult } from "../rigs/fio.js";
import { cpuSeconds, diskWrittenBytes } from "../rigs/usage.js";
import type { Bench } from "./bench.js";
import { rate } from "./loads.js";
import type { Measurement, Row, Target } from "./row.js";
import { type Server, type ServerName, type ServerOptions, startServer } from "./servers.js";
import { PEERS } from "./statistics.js";

export type Work = Omit<FioResult, "p99Microseconds" | "clientCpuSeconds"> & {
  readonly p99Microseconds?: number;
};

/** One workload, run against retrolun and its peers in turn. */
export interface Comparison extends ServerOptions {
  readonly name: string;
  readonly title: string;
  /** The least ratio to the better peer. */
  readonly target?: number;
  readonly peers?: readonly ServerName[];
  /** It changes nothing, so one prepared server does for every round. Otherwise each run gets a new one. */
  readonly readOnly?: boolean;
  prepare?(server: Server, bench: Bench): Promise<unknown>;
  /** Untimed, just before each run. */
  beforeRun?(server: Server, bench: Bench): Promise<unknown>;
  run(server: Server, bench: Bench): Promise<Work>;
  /** Further lines, from the same runs. */
  more?(runs: Runs): Measurement[];
}

export interface Run extends Work {
  readonly cpuSeconds: number;
  readonly diskBytes: number;
}

/** Every server's runs, reduced to one number each. */
export type Runs = (pick: (run: Run) => number) => Measurement["samples"];

export function compare(comparison: Comparison): Row {
  return {
    name: comparison.name,
    run: async (bench) => summarize(comparison, await interleave(bench, comparison)),
  };
}

async function interleave(bench: Bench, comparison: Comparison): Promise<Map<ServerName, Run[]>> {
  const names: ServerName[] = ["retrolun", ...(comparison.peers ?? PEERS)];
  const runs = new Map(names.map((name): [ServerName, Run[]] => [name, []]));
  const servers = new Map<ServerName, Server>();
  const settle = (): Promise<void> => bench.settle(...[...servers.values()].map(({ service }) => service));

  for (let round = 0; round < bench.settings.rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      // The order rotates, so that no server always follows the same one.
      const name = names[(round + turn) % names.length]!;
      if (!servers.has(name)) {
        servers.set(name, await startServer(bench, name, comparison));
        await comparison.prepare?.(servers.get(name)!, bench);
        await settle();
      }
      const server = servers.get(name)!;
      await comparison.beforeRun?.(server, bench);
      const { pid } = server.service;
      const [cpuBefore, diskBefore] = [cpuSeconds(pid), diskWrittenBytes(pid)];
      const work = await comparison.run(server, bench);
      // Work that a server puts off until after the run counts as its cost too.
      await settle();
      runs.get(name)!.push({
        ...work,
        cpuSeconds: cpuSeconds(pid) - cpuBefore,
        diskBytes: diskWrittenBytes(pid) - diskBefore,
      });
      if (!comparison.readOnly) {
        servers.clear();
        await bench.clear();
      }
    }
  }
  return runs;
}

function summarize({ title, target, more }: Comparison, byServer: Map<ServerName, Run[]>): Measurement[] {
  const runs: Runs = (pick) => ({
    retrolun: [],
    ...Object.fromEntries([...byServer].map(([name, list]) => [name, list.map(pick)])),
  });
  const cost = (what: string, unit: string, pick: (run: Run) => number): Measurement => ({
    title: `${title}: ${what}`,
    unit,
    samples: runs(pick),
    lowerIsBetter: true,
    detail: true,
  });
  const goal: Target | undefined = target === undefined ? undefined : { atLeast: target };
  const writes = byServer.get("retrolun")![0]!.writtenBytes > 0;
  return [
    { title, unit: "op/s", samples: runs(rate), target: goal },
    ...(more?.(runs) ?? []),
    cost("server CPU", "µs/op", (run) => (run.cpuSeconds * 1e6) / run.operations),
    ...(writes ? [cost("written per byte received", "B/B", (run) => run.diskBytes / run.writtenBytes)] : []),
  ];
}
