import { pathToFileURL } from "node:url";
import type { Attributes } from "../../protocol/control/points.js";
import { Program, run } from "./program.js";
import type { Writer } from "./writer.js";

/** Keeps the database's write lock in an `sqlite3` process. The lock ends with that, and that with the daemon. */
export function sqliteWriter(path: string): Writer {
  let locker: Program | undefined;
  return {
    async freeze({ signal }): Promise<Attributes> {
      const shell = new Program([
        "sqlite3",
        "-batch",
        "-bail",
        "-init",
        "/dev/null",
        `${pathToFileURL(path)}?mode=rw`,
      ]);
      await shell.ask(".timeout 60000\nBEGIN IMMEDIATE;\nSELECT 'locked';\n", "locked", signal);
      locker = shell;
      // Depending on PRAGMA synchronous, committed transactions may be in the page cache only.
      await run(["sync", "--file-system", path], signal);
      return { database: path };
    },
    thaw: async ({ signal }) => locker?.finish(signal),
  };
}

const POSITION_QUERY = `SELECT
  CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END,
  (pg_control_checkpoint()).redo_lsn, (pg_control_system()).system_identifier,
  current_setting('server_version_num')`;

/**
 * PostgreSQL recovers from an atomic copy of its data and WAL as from a crash, so nothing has to stop.
 * A checkpoint keeps that recovery short. Backup mode would be wrong here: it needs WAL from after the copy.
 */
export function postgresWriter(connection: string): Writer {
  const query = (sql: string, signal: AbortSignal): Promise<string> =>
    run(
      ["psql", "--no-psqlrc", "--no-password", "-qAt", `--dbname=${connection}`, `--command=${sql}`],
      signal,
    );
  return {
    async prepare({ signal }): Promise<undefined> {
      await query("CHECKPOINT", signal);
    },
    async freeze({ signal }): Promise<Attributes> {
      const row = await query(POSITION_QUERY, signal);
      const [lsn = "", redoLsn = "", systemIdentifier = "", serverVersion = ""] = row.trim().split("|");
      return { lsn, redoLsn, systemIdentifier, serverVersion };
    },
    thaw: async () => {},
  };
}
