import { dirname } from "node:path";

/** A terminal that systemd started passes these variables on to its shells, hence the look at the process id. */
function isService(): boolean {
  const { SYSTEMD_EXEC_PID, INVOCATION_ID } = process.env;
  return SYSTEMD_EXEC_PID ? Number(SYSTEMD_EXEC_PID) === process.pid : Boolean(INVOCATION_ID);
}

/** The end of a message about a path that the unit's sandbox may hide or protect. Empty outside systemd. */
export function unitAdvice(path: string): string {
  if (!isService()) return "";
  if (/^(\/var)?\/tmp\//.test(path)) {
    return ". Under systemd the daemon has a /tmp of its own: choose another directory, and name it in ReadWritePaths=";
  }
  const home = /^\/(home|root|run\/user)\//.test(path) ? " and ProtectHome=no" : "";
  const settings = path.startsWith("/dev/")
    ? "PrivateDevices=no and SupplementaryGroups=disk"
    : `ReadWritePaths=${dirname(path)}${home}`;
  return `. Under systemd the unit also needs ${settings}: see "systemctl edit retrolun"`;
}
