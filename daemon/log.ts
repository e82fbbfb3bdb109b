import type { Writable } from "node:stream";
import { type Logger as PinoLogger, pino } from "pino";
import { visible } from "../protocol/control/text.js";

export interface LogLine {
  readonly time: string;
  readonly level: "debug" | "info" | "warn" | "error";
  readonly msg: string;
  readonly [field: string]: unknown;
}

export type Logger = PinoLogger & {
  /** Each gets every line from `info` up, whatever level is written out. */
  readonly watchers: Set<(line: LogLine) => void>;
};

export interface LogSettings {
  readonly level?: "debug" | "info" | "warn" | "error" | "silent";
  /** By default text on a terminal, and JSON elsewhere. */
  readonly format?: "text" | "json";
}

/** Lines beyond this are dropped: a reader that has stopped must not cost the daemon its memory. */
const MAX_UNREAD_BYTES = 4 * 1024 * 1024;
const LEVELS = ["debug", "info", "warn", "error", "silent"];
const BURST_LINES = 30;
const BURST_MS = 10_000;

export function createLogger(settings: LogSettings, output: Writable & { isTTY?: boolean }): Logger {
  const { level = "info", format = output.isTTY ? "text" : "json" } = settings;
  const watchers: Logger["watchers"] = new Set();
  const logger = pino(
    {
      level: level === "debug" ? level : "info",
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    {
      write(json: string): void {
        const line: LogLine = JSON.parse(json);
        const isWanted = LEVELS.indexOf(line.level) >= LEVELS.indexOf(level);
        if (isWanted && output.writable && output.writableLength <= MAX_UNREAD_BYTES) {
          output.write(format === "json" ? json : asText(line));
        }
        if (line.level !== "debug") for (const watcher of watchers) watcher(line);
      },
    },
  );
  return Object.assign(logger, { watchers });
}

function asText({ time, level, msg, type: _, params, ...rest }: LogLine): string {
  const fields = Object.entries({ ...(params as object), ...rest }).map(([key, value]) => {
    const isPlain = typeof value === "string" && /^[^\s"]+$/.test(value);
    return `  ${key}=${isPlain ? value : JSON.stringify(value)}`;
  });
  return `${visible(`${time} ${level.toUpperCase().padEnd(5)} ${msg}${fields.join("")}`)}\n`;
}

/** For warnings that any client can cause: it passes a burst, and counts the rest. */
export function limitedWarnings(log: Logger): (message: string) => void {
  const warn = (message: string): void => log.warn({ type: "refusal" }, message);
  let count = 0;
  const endBurst = (): void => {
    if (count > BURST_LINES) warn(`${count - BURST_LINES} more warnings about clients were left out`);
    count = 0;
  };
  return (message) => {
    if (count === 0) setTimeout(endBurst, BURST_MS).unref();
    if (++count <= BURST_LINES) warn(message);
  };
}
