import { spawn } from "node:child_process";
import { once } from "node:events";
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { attributes } from "../../protocol/control/methods/bookmark.js";
import { explain } from "../../protocol/control/methods/schema.js";
import { type Attributes, parsePairs } from "../../protocol/control/points.js";
import { quote } from "../../protocol/control/text.js";
import { formatDuration } from "../../protocol/control/values.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";

const MAX_OUTPUT_BYTES = 1024 * 1024;
const KEPT_ERROR_LENGTH = 200;
/** A database that the resolver started may hold its pipes open for ever. */
const PIPE_GRACE_MS = 500;

export interface Resolver {
  readonly command: string;
  readonly timeoutMs: number;
}

function failed(problem: string): RetrolunError {
  return new RetrolunError("RESOLVER_FAILED", `the resolver ${problem}; nothing was mapped`);
}

/** Has the resolver roll its database to a transaction. Resolves to the attributes that it prints. */
export async function runResolver(
  { command, timeoutMs }: Resolver,
  transaction: string,
  stopping: AbortSignal,
): Promise<Attributes> {
  stopping.throwIfAborted();
  // The id is an argument and a variable, never part of the command's text.
  const child = spawn("/bin/sh", ["-c", command, "resolver", transaction], {
    env: { ...process.env, RETROLUN_TRANSACTION: transaction },
    stdio: ["ignore", "pipe", "pipe"],
    detached: true,
  });
  let problem: string | undefined;
  const end = (why: string): void => {
    problem ??= why;
    try {
      if (child.pid) process.kill(-child.pid, "SIGKILL");
    } catch {
      // The whole group has ended already.
    }
  };
  const output: Buffer[] = [];
  let outputBytes = 0;
  let errors = "";
  const keep = (chunk: Buffer): void => {
    outputBytes += chunk.length;
    if (outputBytes > MAX_OUTPUT_BYTES) end("printed more than 1 MiB");
    else output.push(chunk);
  };
  child.stdout.on("data", keep);
  child.stderr.on("data", (chunk) => {
    errors = `${errors}${chunk}`.slice(-KEPT_ERROR_LENGTH);
  });
  const drained = new Promise((resolve) => child.on("close", resolve));
  const timer = setTimeout(end, timeoutMs, `took more than ${formatDuration(timeoutMs)}, and was ended`);
  const onStop = (): void => end("was ended because the daemon is stopping");
  stopping.addEventListener("abort", onStop);
  const [code, signal] = await once(child, "exit").finally(() => {
    clearTimeout(timer);
    stopping.removeEventListener("abort", onStop);
  });
  await Promise.race([drained, sleep(PIPE_GRACE_MS, undefined, { ref: false })]);
  // Closing the pipes could end what the resolver left running, so they are read and ignored.
  for (const pipe of [child.stdout, child.stderr])
    (pipe as Socket).removeAllListeners("data").resume().unref();
  if (problem) throw failed(problem);
  if (code !== 0)
    throw failed(`ended with ${signal ?? `status ${code}`}${errors && `: ${quote(errors.trim())}`}`);
  return parseOutput(Buffer.concat(output).toString());
}

/** `KEY=VALUE` lines, or one JSON object of strings. */
function parseOutput(output: string): Attributes {
  const text = output.replace(/^\uFEFF/, "");
  try {
    const lines = text.split(/\r\n?|\n/).filter((line) => line.trim() !== "");
    const result = attributes.safeParse(
      text.trimStart().startsWith("{") ? JSON.parse(text) : parsePairs(lines),
    );
    if (!result.success) throw new Error(explain(attributes, result.error));
    if (Object.keys(result.data).length === 0) throw new Error("it must print KEY=VALUE lines");
    return result.data;
  } catch (error) {
    throw failed(`printed no usable attributes (${errorMessage(error)})`);
  }
}
