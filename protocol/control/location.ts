import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { RetrolunError } from "../errors.js";
import { invalid } from "./text.js";

/** `sun_path` less its NUL. Node would cut a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = process.platform === "linux" ? 107 : 103;

/** The given directory, else `RETROLUN_DATA`, else the conventional place for the user. */
export function dataDirectory(
  given?: string,
  environment: NodeJS.ProcessEnv = process.env,
  userId: number | undefined = process.geteuid?.(),
): string {
  // An unset variable in a script must not send a command to the default daemon.
  if (given === "") throw invalid("the data directory is empty text; give a path");
  const { RETROLUN_DATA, XDG_DATA_HOME = "", HOME } = environment;
  const chosen = given ?? RETROLUN_DATA;
  if (chosen) return resolve(chosen);
  if (userId === 0) return "/var/lib/retrolun";
  return join(
    isAbsolute(XDG_DATA_HOME) ? XDG_DATA_HOME : join(HOME || homedir(), ".local/share"),
    "retrolun",
  );
}

export function socketPath(directory: string, socket: "control" | "nbd"): string {
  const path = join(directory, `${socket}.sock`);
  const lengthBytes = Buffer.byteLength(path);
  if (lengthBytes <= MAX_SOCKET_PATH_BYTES) return path;
  throw new RetrolunError(
    "PATH_TOO_LONG",
    `the socket path ${path} has ${lengthBytes} bytes, and the system allows ${MAX_SOCKET_PATH_BYTES}; give --data a shorter path or a symbolic link to it`,
  );
}
