import { randomInt } from "node:crypto";
import { once } from "node:events";
import { connect } from "node:net";
import { readLines } from "../../protocol/control/lines.js";
import type { Attributes } from "../../protocol/control/points.js";
import { quote } from "../../protocol/control/text.js";
import { ignore, unlessAborted } from "../../protocol/tasks.js";
import type { Writer } from "./writer.js";

const MAX_REPLY_BYTES = 64 * 1024;
/** Never part of JSON: it resets the agent's parser, and marks the start of its answer to a sync. */
const DELIMITER = 0xff;

type Execute = (command: string, args?: object) => Promise<unknown>;

/** Freezes a virtual machine's filesystems through qemu-guest-agent: those listed, or all. */
export function guestAgentWriter(socketPath: string, mountpoints: readonly string[]): Writer {
  let mayBeFrozen = true;
  let frozenCount: unknown;
  return {
    async freeze({ signal }): Promise<Attributes> {
      mayBeFrozen = false;
      frozenCount = await withAgent(socketPath, signal, async (execute) => {
        if ((await execute("guest-fsfreeze-status")) !== "thawed")
          throw new Error("someone else has frozen the guest; try again once it is thawed");
        mayBeFrozen = true;
        if (mountpoints.length === 0) return execute("guest-fsfreeze-freeze");
        return execute("guest-fsfreeze-freeze-list", { mountpoints });
      });
      // The agent passes over what it cannot freeze without a word.
      if (Number(frozenCount) < Math.max(1, mountpoints.length))
        throw new Error(`the guest froze only ${Number(frozenCount)} filesystems; check what it has mounted`);
      return { frozenFilesystems: String(Number(frozenCount)) };
    },
    async thaw({ signal }): Promise<void> {
      if (!mayBeFrozen) return;
      const count = await withAgent(socketPath, signal, (execute) => execute("guest-fsfreeze-thaw"));
      if (Number(count) < Number(frozenCount)) throw new Error("someone else thawed the guest too early");
    },
  };
}

async function withAgent<T>(
  path: string,
  signal: AbortSignal,
  task: (execute: Execute) => Promise<T>,
): Promise<T> {
  const socket = connect({ path }).on("error", ignore);
  const lines = readLines(socket, MAX_REPLY_BYTES);
  const nextLine = async (): Promise<Buffer> => {
    const { done, value } = await lines.next();
    if (done) throw new Error("the guest agent hung up");
    return value;
  };
  const send = (execute: string, args?: object): boolean =>
    socket.write(`${JSON.stringify({ execute, arguments: args })}\n`);
  const converse = async (): Promise<T> => {
    await once(socket, "connect");
    // The channel may still hold half a request, and answers to an earlier client.
    const id = randomInt(2 ** 31);
    socket.write(Buffer.of(DELIMITER));
    send("guest-sync-delimited", { id });
    for (let isOurs = false; !isOurs; ) {
      const line = await nextLine();
      isOurs = line.includes(DELIMITER) && line.includes(String(id), line.lastIndexOf(DELIMITER));
    }
    return task(async (command, args) => {
      send(command, args);
      const reply = JSON.parse(String(await nextLine()));
      if (reply.error)
        throw new Error(`the guest agent refused ${command}: ${quote(String(reply.error.desc))}`);
      return reply.return;
    });
  };
  return unlessAborted(converse(), signal).finally(() => socket.destroy());
}
