import type { Result } from "../../../protocol/control/methods/index.js";
import { visible } from "../../../protocol/control/text.js";
import { formatSize } from "../../../protocol/control/values.js";
import { errorMessage } from "../../../protocol/errors.js";
import { call } from "./api.js";
import { box, button, type Child, fill, h, quiet, table, timeElement } from "./dom.js";
import { openDialog, textField } from "./feedback.js";

type Listing = Result<"files.list">;
type Entry = Listing["files"][number];

/** A dialog that walks the directories of a point. */
export class FileBrowser {
  private readonly partition = textField("Partition", { required: false, placeholder: "Number or name" });
  private readonly trail = box("row grow");
  private readonly listing = box("stack");
  private loadCount = 0;

  constructor(private readonly point: string) {}

  open(): void {
    const form = h(
      "form",
      {},
      box("row bottom", this.trail, this.partition.element, h("button", {}, "Open")),
    );
    form.onsubmit = (event) => {
      event.preventDefault();
      void this.load([]);
    };
    const close = button("Close", () => dialog.close());
    const dialog = openDialog(`Files of ${this.point}`, form, this.listing, box("row end", close));
    dialog.className = "wide";
    close.focus();
    void this.load([]);
  }

  /** `earlier` is what has been shown of this directory already. */
  private async load(directories: string[], earlier?: Listing): Promise<void> {
    const turn = ++this.loadCount;
    const steps = ["/", ...directories].map((name, depth) =>
      button(depth === 0 ? name : `${visible(name)}/`, () => this.load(directories.slice(0, depth))),
    );
    fill(this.trail, ...steps);
    if (!earlier) fill(this.listing, quiet("Reading…"));
    const partition = this.partition.value();
    try {
      const page = await call("files.list", {
        point: this.point,
        path: `/${directories.join("/")}`,
        partition: /^\d+$/.test(partition) ? Number(partition) : partition || undefined,
        next: earlier?.next,
      });
      const files = [...(earlier?.files ?? []), ...page.files];
      if (turn === this.loadCount) this.draw(directories, { ...page, files });
    } catch (error) {
      if (turn !== this.loadCount) return;
      fill(this.listing, h("p", { className: "error", role: "alert" }, errorMessage(error)));
    }
  }

  private draw(directories: string[], listing: Listing): void {
    const columns: Record<string, (entry: Entry) => Child> = {
      Name: ({ name, type, target }) =>
        type === "directory"
          ? button(`${visible(name)}/`, () => this.load([...directories, name]), "link")
          : visible(target === undefined ? name : `${name} → ${target}`),
      Size: ({ type, size }) => (type === "file" ? formatSize(size) : type),
      Modified: ({ modifiedTime }) => timeElement(modifiedTime),
    };
    const sorted = listing.files.toSorted((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
    fill(
      this.listing,
      ...listing.notes.map(quiet),
      table(sorted, columns, "This directory is empty."),
      listing.next !== undefined && button("Show more", () => this.load(directories, listing)),
    );
  }
}
