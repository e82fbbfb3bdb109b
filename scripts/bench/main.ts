import { mkdtempSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { constants, cpus, release, totalmem } from "node:os";
import { join } from "node:path";
import { Command, InvalidArgumentError } from "commander";
import { requireTool } from "../rigs/find-tool.js";
import { Service } from "../rigs/service.js";
import { Bench, DISK_BOUND_BYTES } from "./bench.js";
import { drawChart } from "./chart.js";
import { formatTable } from "./report.js";
import { GIB, type Measurement, MIB } from "./row.js";
import { judge } from "./statistics.js";
import { SUITES } from "./suites/index.js";

interface Options {
  readonly only?: string[];
  readonly rounds: number;
  readonly seconds: number;
  readonly mib: number;
  readonly directory: string;
  readonly json?: string;
  readonly svg?: string;
}

function numberFrom(low: number, high: number, whole: boolean): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (value >= low && value <= high && (!whole || Number.isInteger(value))) return value;
    throw new InvalidArgumentError(`Give a ${whole ? "whole " : ""}number from ${low} to ${high}.`);
  };
}

function addNames(text: string, earlier: string[] = []): string[] {
  const known = SUITES.flatMap((suite) => [suite, ...suite.rows]).map(({ name }) => name);
  const names = text.toLowerCase().split(",");
  if (names.every((name) => known.includes(name))) return [...earlier, ...names];
  throw new InvalidArgumentError("--help lists the suites and rows.");
}

const listing = SUITES.map(({ name, rows }) => `  ${name}: ${rows.map((row) => row.name).join(", ")}`);
const program = new Command("npm run bench --")
  .option("--only <names>", "suites or rows, separated by commas", addNames)
  .option("--rounds <count>", "runs of each server in each row", numberFrom(1, 100, true), 5)
  .option("--seconds <seconds>", "the length of a timed run", numberFrom(0.1, 600, false), 5)
  .option("--mib <size>", "the data set in MiB; counts shrink with it", numberFrom(16, 1024, true), 1024)
  // /tmp is often in memory, where a flush costs nothing.
  .option("--directory <path>", "a place on the disk to measure", "/var/tmp")
  .option("--json <file>", "write every sample there")
  .option("--svg <file>", "write a chart of the ratios there")
  .addHelpText("after", `\nSuites and their rows:\n${listing.join("\n")}`);

function checkMachine(directory: string): void {
  for (const tool of ["fio", "nbdkit", "qemu-nbd", "qemu-img", "nbdcopy", "openssl"]) requireTool(tool);
  const { bavail, bsize } = statfsSync(directory);
  if (bavail * bsize < DISK_BOUND_BYTES) {
    throw new Error(
      `${directory} has less than ${DISK_BOUND_BYTES / GIB} GiB free; choose another --directory`,
    );
  }
}

/** A directory that goes when the process does, also on Ctrl-C. */
function workDirectory(parent: string): string {
  const directory = mkdtempSync(join(parent, "retrolun-bench-"));
  process.on("exit", () => rmSync(directory, { recursive: true, force: true, maxRetries: 5 }));
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    process.on(signal, () => Service.killAll().then(() => process.exit(128 + constants.signals[signal])));
  }
  return directory;
}

async function main({ only, rounds, seconds, mib, directory, json, svg }: Options): Promise<void> {
  checkMachine(directory);
  const bench = new Bench({ rounds, seconds, sizeBytes: mib * MIB }, workDirectory(directory));
  const hardware = `${cpus().length} × ${cpus()[0]?.model}, ${Math.round(totalmem() / GIB)} GiB`;
  const machine = `${hardware}, Linux ${release()}, Node ${process.versions.node}`;
  console.log(`${machine}\nMedians of ${rounds} ± half their range; runs of ${seconds} s on ${mib} MiB.`);
  console.log(`Using at most ${DISK_BOUND_BYTES / GIB} GiB in ${directory}.`);

  const all: (Measurement & { readonly row: string })[] = [];
  // After every row, so that an interrupted run keeps what it has.
  const save = (): void => {
    const measurements = all.map((each) => ({ ...each, ...judge(each) }));
    if (json)
      writeFileSync(json, `${JSON.stringify({ machine, ...bench.settings, measurements }, null, 2)}\n`);
    if (svg) writeFileSync(svg, drawChart(all));
  };
  save();
  for (const suite of SUITES) {
    const first = all.length;
    for (const row of suite.rows.filter(
      ({ name }) => !only || only.includes(name) || only.includes(suite.name),
    )) {
      console.error(`running ${row.name}`);
      try {
        all.push(...(await row.run(bench)).map((each) => ({ row: row.name, ...each })));
      } catch (error) {
        console.error(`${row.name} FAILED: ${(error as Error).message}`);
        process.exitCode = 1;
      }
      await bench.clear();
      save();
    }
    for (const detail of [false, true]) {
      const lines = all.slice(first).filter((each) => Boolean(each.detail) === detail);
      if (lines.length > 0)
        console.log(`\n## ${suite.name}${detail ? ": costs" : ""}\n\n${formatTable(lines)}`);
    }
  }
}

await main(program.parse().opts<Options>()).catch((error) => program.error(`error: ${error.message}`));
