import { homedir } from "node:os";
import { Argument, type Command, type Option } from "commander";
import { ControlClient } from "../../protocol/control/client.js";
import type { Result } from "../../protocol/control/index.js";
import { define } from "./command.js";
import { printLines } from "./output.js";

const DAEMON_WAIT_MS = 2000;
const SELECTORS = ["time:", "seq:", "bookmark:"];
const POINT_PLACEHOLDER = /^(points?|from|to)$/;

/** Each asks the program itself, so that a saved script stays right after an upgrade. With no answer, files are offered. */
const SCRIPTS: Record<string, string> = {
  bash: `_retrolun() {
  local IFS=$'\\n'
  COMPREPLY=($(retrolun complete-line -- "\${COMP_LINE:0:COMP_POINT}" "$2" 2>/dev/null))
  if [[ $COMPREPLY == *: ]]; then compopt -o nospace 2>/dev/null; fi
}
complete -o default -F _retrolun retrolun`,
  zsh: `#compdef retrolun
_retrolun() {
  local -a found open
  found=(\${(f)"$(retrolun complete-line -- "\${words[1,CURRENT-1]} $PREFIX" 2>/dev/null)"})
  if (( ! $#found )); then _files; return; fi
  open=(\${(M)found:#*:})
  found=(\${found:#*:})
  if (( $#open )); then compadd -a -S '' open; fi
  if (( $#found )); then compadd -a found; fi
  return 0
}
if [[ $funcstack[1] == _retrolun ]]; then _retrolun; else compdef _retrolun retrolun; fi`,
  fish: `function __retrolun_complete
  set -l found (retrolun complete-line -- (commandline --current-process --cut-at-cursor | string collect) 2>/dev/null)
  if set -q found[1]; printf '%s\\n' $found; else; __fish_complete_path (commandline --current-token); end
end
complete --command retrolun --no-files --arguments '(__retrolun_complete)'`,
};

type Kind = keyof Result<"name.list">;

/** The words of a command line without their quotes. After a final space, the last one is empty. */
export function splitWords(line: string): string[] {
  const words = `${line}\0`.match(/(?:\\.|'[^']*'?|"[^"]*"?|[^\s\\'"])+/gs) ?? [];
  return words.map((word) =>
    word
      .replace(/^~(?=\/)/, homedir)
      .replace(/\\(.)|'([^']*)'?|"([^"]*)"?/gs, (_, escaped, single, double) => escaped ?? single ?? double)
      .replace("\0", ""),
  );
}

function lineage(command: Command): Command[] {
  return command.parent ? [command, ...lineage(command.parent)] : [command];
}

/** What a value may be, going by the placeholder that its help shows. */
function kindsOf(placeholder: string, command: Command): Kind[] {
  const noun = command.parent?.name();
  if (placeholder === "host") return ["hosts"];
  if (POINT_PLACEHOLDER.test(placeholder) || /^(snapshots?|sources?)$/.test(placeholder))
    return ["exports", "snapshots"];
  if (!/^(names?|targets?|luns?)$/.test(placeholder)) return [];
  if (noun === "host") return command.name() === "add" ? [] : ["hosts"];
  return command.parent?.parent ? ["exports"] : ["exports", "snapshots"];
}

async function askDaemon(data: string | undefined, prefix: string, kinds: Kind[]): Promise<string[]> {
  if (kinds.length === 0) return [];
  const client = await ControlClient.connect({ data });
  const names = await client.call("name.list", { prefix }).finally(() => client.close());
  return kinds.flatMap((kind) => names[kind]);
}

/** What the last word of the line could become. */
export async function completions(program: Command, line: string): Promise<string[]> {
  const words = splitWords(line).slice(1);
  const partial = words.pop() ?? "";
  let command = program;
  let operands = 0;
  let awaited: Option | undefined;
  let data: string | undefined;
  const options = (): Option[] => lineage(command).flatMap((each) => each.createHelp().visibleOptions(each));
  for (const word of words.flatMap((each) => /^(--[^=]+)=(.*)$/s.exec(each)?.slice(1) ?? each)) {
    if (awaited) {
      if (awaited.long === "--data") data = word;
      awaited = undefined;
    } else if (word.startsWith("-")) awaited = options().find((each) => each.required && each.long === word);
    else if (command.commands.length === 0) operands++;
    else command = command.commands.find((each) => each.name() === word) ?? command;
  }

  const { registeredArguments: expected } = command;
  const slot = awaited ?? expected[operands] ?? expected.find(({ variadic }) => variadic);
  let found = command
    .createHelp()
    .visibleCommands(command)
    .map((each) => each.name());
  if (!awaited && partial.startsWith("-")) found = options().flatMap(({ long }) => long ?? []);
  else if (slot) {
    const placeholder = awaited ? (/<([^>.]*)/.exec(awaited.flags)?.[1] ?? "") : slot.name();
    found =
      slot.argChoices ?? (await askDaemon(data, partial, kindsOf(placeholder, command)).catch(() => []));
    const lun = /^[^@]+@/.exec(partial)?.[0];
    if (lun && POINT_PLACEHOLDER.test(placeholder))
      found = [...found, ...SELECTORS.map((each) => lun + each)];
  }
  return [...new Set(found)].filter((word) => word.startsWith(partial));
}

export function addCompletionCommands(program: Command): void {
  define(
    program,
    "completion",
    "Print the script that completes commands, options and names in a shell",
    "completion bash > /etc/bash_completion.d/retrolun",
    "completion fish > ~/.config/fish/completions/retrolun.fish",
  )
    .addArgument(new Argument("<shell>").choices(Object.keys(SCRIPTS)))
    .action((shell) => printLines(SCRIPTS[shell]!.split("\n")));

  program
    .command("complete-line <line> [tail]", { hidden: true })
    .addHelpText("after", "\nExamples:\n  retrolun complete-line 'retrolun snap'")
    .action(async (line, tail) => {
      // A daemon that hangs must not take the shell with it.
      setTimeout(process.exit, DAEMON_WAIT_MS).unref();
      // Bash also breaks words at "@", ":" and "=", and replaces only the tail after those.
      const keptLength = tail === undefined ? 0 : Math.max(0, splitWords(line).at(-1)!.length - tail.length);
      printLines((await completions(program, line)).map((word) => word.slice(keptLength)));
    });
}
