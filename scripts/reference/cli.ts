import { type Command, Help } from "commander";
import { createProgram } from "../../daemon/cli/program.js";
import { page, prose, table } from "./markdown.js";

const help = new Help();

/** The command and all that users can see below it. */
export function commandTree(command: Command): Command[] {
  const children = help.visibleCommands(command).filter((child) => command.commands.includes(child));
  return [command, ...children.flatMap(commandTree)];
}

export function fullName(command: Command): string {
  return command.parent ? `${fullName(command.parent)} ${command.name()}` : command.name();
}

/** As its --help prints them. */
export function examplesOf(command: Command): string[] {
  let text = "";
  command.configureOutput({ writeOut: (part) => (text += part) }).outputHelp();
  return text.split("\nExamples:\n")[1]?.match(/(?<=^ {2})\S.*/gm) ?? [];
}

function optionTable(command: Command): string[] {
  const operands = command.registeredArguments
    .map((each) => [`\`${each.name()}\``, prose(help.argumentDescription(each))])
    .filter(([, meaning]) => meaning);
  const options = command.options
    .filter(({ hidden }) => !hidden)
    .map((each) => [
      `\`${each.flags}\``,
      prose(help.optionDescription(each)) + (each.mandatory ? " (required)" : ""),
    ]);
  return table(["option", "meaning"], [...operands, ...options]);
}

function section(command: Command): string[] {
  const heading = `${command.parent?.parent ? "###" : "##"} ${fullName(command)}`;
  const description = `${prose(command.description())}.`;
  if (command.commands.length > 0) return [heading, description];
  const usage = `${fullName(command)} ${command.usage()}`;
  const examples = ["```sh", ...examplesOf(command), "```"].join("\n");
  return [heading, `\`${usage}\``, description, ...optionTable(command), examples];
}

export function cliReference(): string {
  const program = createProgram();
  const overview = commandTree(program)
    .filter(({ parent }) => parent === program)
    .map((each) => [`[${each.name()}](#retrolun-${each.name()})`, prose(each.description())]);
  return page([
    "# Command reference",
    "[The daemon and its commands](../control.md) explains names, sizes, durations and exit codes. Every command takes these options:",
    ...optionTable(program),
    ...table(["command", "purpose"], overview),
    ...commandTree(program).slice(1).flatMap(section),
  ]);
}
