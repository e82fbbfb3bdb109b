/** All that the page may call. None of these runs a command or opens a path on the host. */
export const CONSOLE_METHODS = [
  "status",
  "space.measure",
  "uri",
  "lun.list",
  "lun.create",
  "mark",
  "mask",
  "unmask",
  "host.list",
  "host.add",
  "snapshot.list",
  "snapshot.create",
  "timeline",
  "clone",
  "revert",
  "files.list",
] as const;

export type ConsoleMethod = (typeof CONSOLE_METHODS)[number];
