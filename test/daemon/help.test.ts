import { expect, test } from "vitest";
import { splitWords } from "../../daemon/cli/completion.js";
import { createProgram } from "../../daemon/cli/program.js";
import { EXPORT_FORMATS, IMPORT_FORMATS } from "../../protocol/images/index.js";
import { commandTree, examplesOf, fullName } from "../../scripts/reference/cli.js";

/** The name of the command that the line would run. */
async function parsedCommand(example) {
  const words = splitWords(example);
  const end = words.findIndex((word) => ["|", ">", "<", "&&"].includes(word));
  const program = createProgram();
  let reached;
  for (const command of commandTree(program).filter(({ commands }) => commands.length === 0)) {
    command.action(() => {
      reached = fullName(command);
    });
  }
  await program.parseAsync(words.slice(words.indexOf("retrolun") + 1, end < 0 ? undefined : end), {
    from: "user",
  });
  return reached;
}

test.each(commandTree(createProgram()).map((command) => [fullName(command), examplesOf(command)]))(
  "%s --help has an example of itself, and all its examples parse",
  async (name, examples) => {
    const reached = await Promise.all(examples.map(parsedCommand));
    expect(reached.filter((each) => `${each} `.startsWith(`${name} `))).not.toEqual([]);
  },
);

test("the image commands offer the formats that the library has", () => {
  const { commands } = createProgram().commands.find((each) => each.name() === "image");
  const choices = commands.map(({ options }) => options.find(({ long }) => long === "--format").argChoices);
  expect(choices).toEqual([IMPORT_FORMATS, EXPORT_FORMATS]);
});
