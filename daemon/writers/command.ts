import { run } from "./program.js";
import type { Writer, WriterCall } from "./writer.js";

/** Two shell commands. What the daemon knows reaches them in the environment, never in their text. */
export function commandWriter(commands: { freeze: string; thaw: string }, dataDirectory: string): Writer {
  const runCommand = async (
    command: string,
    { setId, snapshots, signal }: WriterCall,
  ): Promise<undefined> => {
    await run(["/bin/sh", "-c", command], signal, {
      RETROLUN_DATA: dataDirectory,
      RETROLUN_SET_ID: setId,
      RETROLUN_SNAPSHOTS: snapshots.join(" "),
    });
  };
  return {
    freeze: (call) => runCommand(commands.freeze, call),
    thaw: (call) => runCommand(commands.thaw, call),
  };
}
