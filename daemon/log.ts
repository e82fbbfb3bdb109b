import type { Writable } from "node:stream";
import { type Logger, pino } from "pino";
import { visible } from "../protocol/control/text.js";

export type { Logger };

export interface LogSettings {
  readonly level?: "debug" | "info" | "warn" | "error" | "silent";
  /** By default text on a terminal, and JSON elsewhere. */
  readonly format?: "text" | "json";
}

/** Lines beyond this are dropped: a reader that has stopped must not cost the daemon its memory. */
const MAX_UNREAD_BYTES = 4 * 1024 * 1024;
const BURST_LINES = 30;
const BURST_MS = 10_000;

export function createLogger(settings: LogSettings, output: Writable & { isTTY?: boolean }): Logger {
  const { level = "info", format = output.isTTY ? "text" : "json" } = settings;
  return pino(
    {
      level,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    {
      write(line: string): void {
        if (!output.writable || output.writableLength > MAX_UNREAD_BYTES) return;
        output.write(format === "json" ? line : asText(line));
      },
    },
  );
}

function asText(line: string): string {
  const { time, level, msg, params, ...rest } = JSON.parse(line);
  const fields = Object.entries({ ...params, ...rest }).map(([key, value]) => {
    const isPlain = typeof value === "string" && /^[^\s"]+$/.test(value);
    return `  ${key}=${isPlain ? value : JSON.stringify(value)}`;
  });
  return `${visible(`${time} ${level.toUpperCase().padEnd(5)} ${msg}${fields.join("")}`)}\n`;
}

/** For warnings that any client can cause: it passes a burst, and counts the rest. */
export function limitedWarnings(log: Logger): (message: string) => void {
  let count = 0;
  const endBurst = (): void => {
    if (count > BURST_LINES) log.warn(`${count - BURST_LINES} more warnings about clients were left out`);
    count = 0;
  };
  return (message) => {
    if (count === 0) setTimeout(endBurst, BURST_MS).unref();
    if (++count <= BURST_LINES) log.warn(message);
  };
}
