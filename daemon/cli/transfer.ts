import type { Command } from "commander";
import { addBackupCommands } from "./backup.js";
import { addDescriptorCommands } from "./descriptor.js";
import { addFileCommands } from "./files.js";
import { addImageCommands } from "./image.js";

export function addTransferCommands(program: Command): void {
  addBackupCommands(program);
  addImageCommands(program);
  addFileCommands(program);
  addDescriptorCommands(program);
}
