import { realpath, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { quote } from "../../protocol/control/text.js";
import { errorMessage } from "../../protocol/errors.js";
import { ProgramFailure, run } from "./program.js";
import type { Writer } from "./writer.js";

/** `ownPaths` are what the daemon must still be able to write while the filesystem is frozen. */
export function fsfreezeWriter(mountPoint: string, ownPaths: readonly string[]): Writer {
  /** Unknown after a crash. */
  let isOurs: boolean | undefined;
  const fsfreeze = (action: string, signal: AbortSignal): Promise<string> =>
    run(["fsfreeze", action, mountPoint], signal, {
      LC_ALL: "C",
      PATH: `${process.env.PATH}:/usr/sbin:/sbin`,
    });
  return {
    async freeze({ signal }): Promise<undefined> {
      isOurs = false;
      await checkMountPoint(mountPoint, ownPaths);
      try {
        await fsfreeze("--freeze", signal);
        isOurs = true;
      } catch (error) {
        // A refusal may mean that someone else has frozen it, and that freeze must stay.
        if (!(error instanceof ProgramFailure)) isOurs = undefined;
        throw error;
      }
    },
    async thaw({ signal }): Promise<void> {
      if (isOurs === false) return;
      await fsfreeze("--unfreeze", signal).catch((error) => {
        const wasNotFrozen = errorMessage(error).includes("Invalid argument");
        if (isOurs || !wasNotFrozen) throw error;
      });
    },
  };
}

/** With nothing mounted there, fsfreeze would freeze the filesystem around the folder. */
async function checkMountPoint(mountPoint: string, ownPaths: readonly string[]): Promise<void> {
  const path = await realpath(mountPoint);
  const { dev } = await stat(path);
  for (const own of ownPaths) {
    if ((await stat(own).catch(() => undefined))?.dev !== dev) continue;
    throw new Error(
      `${quote(own)} is on the filesystem of ${quote(mountPoint)}, so the daemon would freeze itself`,
    );
  }
  if (path !== "/" && (await stat(dirname(path))).dev === dev)
    throw new Error(`nothing is mounted on ${quote(mountPoint)}; mount it, or delete the writer`);
}
