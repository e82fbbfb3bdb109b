import type { Command } from "commander";
import type { DaemonEvent } from "../../protocol/control/methods/operations.js";
import { RetrolunError } from "../../protocol/errors.js";
import { define, repeated, show, stopSignal, withClient } from "./command.js";
import { localTime } from "./output.js";

const MAX_UNREAD_BYTES = 16 * 1024 * 1024;

function renderEvent({ time, type, level, message, details }: DaemonEvent): string {
  const params = details.params ? ` ${JSON.stringify(details.params)}` : "";
  return `${localTime(time)}  ${level.padEnd(5)}  ${type.padEnd(10)}  ${message}${params}`;
}

export function addEventsCommand(program: Command): void {
  define(
    program,
    "events",
    "Print changes, connections, refusals and warnings as they happen; with --json, one value a line",
    "events",
    "events --type change --type refusal --json",
  )
    .option("--type <type>", "only change, connection, refusal or notice; may be repeated", repeated(String))
    .action((options, command) =>
      withClient(command, async (client) => {
        const ended = new Promise<unknown>((resolve, reject) => {
          stopSignal().then(resolve);
          process.stdout.once("error", resolve);
          client.closed.then(() => {
            const message =
              "the daemon stopped, or these events were not read in time; run the command again";
            reject(new RetrolunError("CONNECTION_CLOSED", message));
          });
          const unlisten = client.onNotification((_, event) => {
            if (process.stdout.writableLength <= MAX_UNREAD_BYTES)
              return show(command, event as DaemonEvent, renderEvent);
            unlisten();
            reject(
              new RetrolunError(
                "LIMIT_EXCEEDED",
                "the reader fell 16 MiB behind; read faster, or use --type",
              ),
            );
          });
        });
        await Promise.all([client.call("events.subscribe", { types: options.type }), ended]);
      }),
    );
}
