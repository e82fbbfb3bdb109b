import { stat } from "node:fs/promises";
import { join } from "node:path";
import { shellWord } from "../protocol/control/text.js";
import { RetrolunError } from "../protocol/errors.js";
import { runTool } from "./operations/tools.js";

function ownerOf(path: string): Promise<number | undefined> {
  return stat(path).then(
    ({ uid }) => uid,
    () => undefined,
  );
}

/**
 * Keeps root out of another user's store, where it would leave files that the owner cannot open. A store that is
 * yet to be made counts as the directory owner's. `isDataGiven` says whether the command line has --data.
 */
export async function requireOwnStore(data: string, isDataGiven: boolean): Promise<void> {
  if (process.geteuid?.() !== 0) return;
  const uid = (await ownerOf(join(data, "store"))) ?? (await ownerOf(data));
  if (uid === undefined || uid === 0) return;
  const name = (await runTool("id", ["-nu", `${uid}`]).catch(() => "")).trim();
  const become = name ? ["runuser", "-u", name, "--"] : ["sudo", "-u", `#${uid}`];
  // The owner's default directory is not root's.
  const again = [...become, "retrolun", ...process.argv.slice(2), ...(isDataGiven ? [] : ["--data", data])];
  throw new RetrolunError(
    "PERMISSION_DENIED",
    `${data} belongs to the user ${name || uid}, who could not open the files that root would leave there; run: ${again.map(shellWord).join(" ")}`,
  );
}
