import type { Command } from "commander";
import { addCertCommands } from "./cert.js";
import { addCompletionCommands } from "./completion.js";
import { addConnectCommands } from "./connect.js";
import { addEventsCommand } from "./events.js";
import { addTopCommand } from "./top.js";

export function addOperationCommands(program: Command): void {
  addConnectCommands(program);
  addTopCommand(program);
  addEventsCommand(program);
  addCertCommands(program);
  addCompletionCommands(program);
}
