import type { Command } from "commander";
import { bookmarkFile, type Result } from "../../protocol/control/index.js";
import { formatAttributes, parsePairs } from "../../protocol/control/points.js";
import { callAndShow, confirm, define, show, wholeNumber, withClient } from "./command.js";
import { localTime, table } from "./output.js";

const PIN_HELP = "keep it past the history window";
const PAGE_LIMIT = 1000;

function renderAdded({ target, seq, attributes }: Result<"bookmark.add">): string {
  return `Bookmarked ${target} at record ${seq}: ${formatAttributes(attributes)}`;
}

function renderBookmarks({ bookmarks }: Result<"bookmark.list">): string[] {
  return table(
    bookmarks,
    {
      SEQ: (each) => each.seq,
      TIME: (each) => localTime(each.time),
      PINNED: (each) => (each.pinned ? "yes" : "no"),
      ATTRIBUTES: (each) => formatAttributes(each.attributes),
    },
    "No bookmarks.",
  );
}

export function addBookmarkCommands(program: Command): void {
  const bookmark = define(
    program,
    "bookmark",
    "Label moments, and find them again",
    "bookmark add db action=upgrade",
  );

  define(
    bookmark,
    "add <name> <attributes...>",
    "Bookmark this moment",
    "bookmark add db path=/a version=3 --pin",
  )
    .option("--pin", PIN_HELP)
    .action((target, words, options, command) =>
      callAndShow(
        command,
        "bookmark.add",
        { target, attributes: parsePairs(words), ...options },
        renderAdded,
      ),
    );

  define(
    bookmark,
    "file <name> <file> [attributes...]",
    "Make a file durable, then bookmark its path and next version",
    "bookmark file files /mnt/files/report.odt action=save",
  )
    .option("--path <path>", "the path to record (default: the file's absolute path)")
    .option("--pin", PIN_HELP)
    .action((target, file, words, options, command) => {
      const request = { target, file, attributes: parsePairs(words), ...options };
      return withClient(command, async (client) =>
        show(command, await bookmarkFile(client, request), renderAdded),
      );
    });

  define(
    bookmark,
    "list <name> [attributes...]",
    "List matching bookmarks, newest first",
    "bookmark list db path=/a",
  )
    .option("--limit <count>", "only the newest so many", wholeNumber)
    .action((target, words, { limit = Infinity }, command) => {
      const attributes = parsePairs(words);
      return withClient(command, async (client) => {
        const list: Result<"bookmark.list"> = { bookmarks: [] };
        do {
          const rest = Math.min(PAGE_LIMIT, limit - list.bookmarks.length);
          const page = await client.call("bookmark.list", {
            target,
            attributes,
            next: list.next,
            limit: rest,
          });
          list.bookmarks.push(...page.bookmarks);
          list.next = page.next;
        } while (list.next !== undefined && list.bookmarks.length < limit);
        show(command, list, renderBookmarks);
      });
    });

  define(bookmark, "delete <name>", "Delete a bookmark, pinned or not", "bookmark delete db 1234")
    .argument("<seq>", "its record number, from the list", wholeNumber)
    .action(async (target, seq, _, command) => {
      await confirm(command, `Delete the bookmark of ${target} at record ${seq}?`);
      await callAndShow(command, "bookmark.delete", { target, seq }, () => "Deleted the bookmark.");
    });
}
