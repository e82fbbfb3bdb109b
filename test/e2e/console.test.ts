import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { type Browser, chromium, type Page } from "playwright-core";
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { PATIENT, Rig } from "../daemon/rig.js";
import { scratchDirectory } from "../support/scratch.js";
import { findTool, missing } from "../support/tools.js";

// The rig's daemon runs from source, and a browser needs the modules as they are built.
vi.mock("../../daemon/console/assets.js", () => import("../../dist/daemon/console/assets.js"));

const MINUTE_MS = 60_000;
const MARKUP = "<img src=x onerror=alert(1)>";
const QUIET_FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

/** From 10:00 to 11:00, `db` holds 1 at 10:10, 2 at 10:30 and 3 at 10:50. */
async function rigWithHistory() {
  const rig = await Rig.start({ consoleListen: { host: "127.0.0.1", port: 0 } });
  for (const byte of [1, 2, 3]) {
    rig.time += 10 * MINUTE_MS;
    await rig.write("db", byte);
    if (byte === 1) await rig.call("snapshot.create", { snapshots: ["db@first"] });
    if (byte === 2) await rig.call("bookmark.add", { target: "db", attributes: { note: MARKUP } });
    rig.time += 10 * MINUTE_MS;
  }
  return rig;
}

function press(page: Page, name: string) {
  return page.getByRole("button", { name, exact: true }).click();
}

async function confirm(page: Page, verb: string) {
  await press(page, verb);
  await page.getByRole("dialog").waitFor({ state: "detached" });
}

function pickedPoint(page: Page) {
  return page.getByRole("group", { name: "Moment" }).locator("code").innerText();
}

describe.skipIf(missing("chromium"))("the console in Chromium", () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findTool("chromium"), args: QUIET_FLAGS });
  });
  afterAll(() => browser.close());

  async function open(rig: Rig, lun?: string) {
    const link = readFileSync(join(rig.data, "console.url"), "utf8").trim();
    const permissions = ["clipboard-read", "clipboard-write"];
    const page = await browser.newPage({ timezoneId: "Europe/Berlin", permissions });
    const problems: string[] = [];
    page.on("pageerror", (error) => problems.push(error.message));
    page.on("console", (line) => /Content Security/.test(line.text()) && problems.push(line.text()));
    page.on("request", (sent) => sent.url().startsWith(new URL(link).origin) || problems.push(sent.url()));
    onTestFinished(async () => {
      await page.close();
      expect(problems).toEqual([]);
    });
    await page.goto(link);
    if (lun) {
      await page.getByRole("navigation").getByRole("link", { name: lun }).click();
      await page.getByText("written in").waitFor();
    }
    return page;
  }

  it("creates, marks, unmasks and masks a LUN, and shows errors as they are worded", async () => {
    const rig = await rigWithHistory();
    const page = await open(rig);
    await press(page, "Measure space");
    await page.getByText("Live data 4 KiB").waitFor();
    expect(page.url()).not.toContain("token");

    await press(page, "New host…");
    await page.getByLabel("Name", { exact: true }).fill("app");
    await page.getByLabel("Address").fill("127.0.0.1");
    await confirm(page, "Add");

    await press(page, "New LUN…");
    await page.getByLabel("Name").fill("web");
    await page.getByLabel("Size").fill("lots");
    await press(page, "Create");
    const { message } = await rig.call("lun.create", { name: "web", size: "lots" }).catch((error) => error);
    expect(await page.getByRole("dialog").getByRole("alert").innerText()).toBe(message);
    await page.getByLabel("Size").fill("2M");
    await confirm(page, "Create");

    await press(page, "Marks…");
    await page.getByLabel("Read-only").check();
    await confirm(page, "Save");
    await press(page, "Unmask…");
    await page.getByLabel("To host").selectOption("app");
    await page.getByLabel("past points").check();
    await confirm(page, "Unmask");
    await page.getByRole("cell", { name: "app" }).waitFor();
    await page.getByRole("row", { name: "local" }).getByRole("button").click();
    await confirm(page, "Mask");
    await press(page, "Snapshot…");
    await page.getByLabel("Name").fill("empty");
    await confirm(page, "Take snapshot");
    expect(await rig.call("lun.show", { name: "web" })).toMatchObject({
      size: 2 << 20,
      readOnly: true,
      snapshots: 1,
      hosts: [{ host: "app", readOnly: false, history: true }],
    });
  });

  it("picks a moment by mouse, keys or typing, zooms, and copies a URI that opens it", async () => {
    const rig = await rigWithHistory();
    const page = await open(rig, "db");
    const plot = page.getByRole("slider");
    const { x, y, width } = (await plot.boundingBox())!;
    await plot.click({ position: { x: width / 3, y: 20 } });
    await press(page, "Copy URI");
    await page.getByText("Copied").waitFor();
    expect(await rig.read(await page.evaluate(() => navigator.clipboard.readText()))).toBe(1);
    await press(page, "Dismiss");

    await plot.press("Home");
    expect(await pickedPoint(page)).toBe("db@time:2026-12-20T10:00:00.000Z");
    await plot.press("ArrowRight");
    expect(await pickedPoint(page)).toMatch(/T10:00:[1-5]/);
    await plot.press("+");
    await page.getByText("8 KiB written in 30m").waitFor();
    await press(page, "All");
    await page.getByText("12 KiB written in 1h").waitFor();
    await page.mouse.move(x + width * 0.4, y + 20);
    await page.mouse.down();
    await page.mouse.move(x + width * 0.9, y + 20);
    await page.mouse.up();
    await page.getByText("8 KiB written in").waitFor();

    const input = page.getByLabel("Time", { exact: true });
    await input.fill("11:35");
    await input.press("Enter");
    expect(await pickedPoint(page)).toBe("db@time:2026-12-20T10:35:00.000Z");
    await input.fill("teatime");
    await input.press("Enter");
    await page.getByText('"teatime" is not a time').waitFor();
    expect(await page.locator("[inert]").innerText()).toContain("Revert");
  });

  it("clones a bookmark, reverts to a snapshot only when confirmed, and undoes that", async () => {
    const rig = await rigWithHistory();
    const page = await open(rig, "db");
    await page.getByTitle("db@first").click();
    await press(page, "Revert…");
    await confirm(page, "Cancel");
    expect(await rig.read("db")).toBe(3);
    await press(page, "Revert…");
    await confirm(page, "Revert");
    expect(await rig.read("db")).toBe(1);
    await press(page, "Undo…");
    await confirm(page, "Revert");
    expect(await rig.read("db")).toBe(3);

    await page.getByRole("table").getByRole("button", { name: "<img src" }).click();
    expect(await page.locator("img").count()).toBe(0);
    await press(page, "Clone…");
    await page.getByLabel("Name of the new LUN").fill("copy");
    await confirm(page, "Clone");
    await page.getByRole("heading", { name: "copy" }).waitFor();
    expect(await rig.read("copy")).toBe(2);
  });

  it.skipIf(missing("mke2fs"))("browses files that have since been overwritten", async () => {
    const rig = await rigWithHistory();
    const [tree, image] = [scratchDirectory(), join(scratchDirectory(), "image")];
    mkdirSync(join(tree, "home"));
    writeFileSync(join(tree, "home", MARKUP), "hello");
    await execa(findTool("mke2fs")!, ["-q", "-t", "ext2", "-d", tree, image, "1M"]);
    await (await rig.connect("db")).write(0, readFileSync(image));
    rig.time += 10 * MINUTE_MS;
    await rig.write("db", 0);

    const page = await open(rig, "db");
    await press(page, "Browse files");
    const { message } = await rig.call("files.list", { point: "db" }).catch((error) => error);
    expect(await page.getByRole("dialog").getByRole("alert").innerText()).toBe(message);
    await confirm(page, "Close");
    await page.getByLabel("Time", { exact: true }).fill("-5m");
    await press(page, "Go");
    await press(page, "Browse files");
    await press(page, "home/");
    await page.getByRole("row", { name: `${MARKUP} 5 B` }).waitFor();
    await press(page, "/");
    await page.getByRole("button", { name: "lost+found/" }).waitFor();
  });

  it("shows a LUN that has no history, and brings a deleted one back from its snapshot", async () => {
    const rig = await rigWithHistory();
    await rig.call("lun.delete", { name: "db" });
    const page = await open(rig);
    await page.getByRole("table").getByRole("link", { name: "db" }).click();
    await press(page, "first");
    expect(await page.getByRole("slider").count()).toBe(0);
    await press(page, "Revert…");
    await confirm(page, "Revert");
    await page.getByText("written in").waitFor();
    expect(await rig.read("db")).toBe(1);
  });

  it("breaks no name in the table of hosts", async () => {
    const rig = await Rig.start({ consoleListen: { host: "127.0.0.1", port: 0 } });
    const host = "web-frontend-production-01";
    await rig.call("host.add", { name: host, address: "192.168.100.0/24", certName: "web-01.example.com" });
    for (let index = 0; index < 12; index++) {
      const name = `customer-database-${index}`;
      await rig.call("lun.create", { name, size: "1M" });
      await rig.call("unmask", { name, host });
    }
    const page = await open(rig);
    const row = page.getByRole("region", { name: "Hosts" }).getByRole("row", { name: host });
    for (const width of [1280, 800, 360]) {
      await page.setViewportSize({ width, height: 800 });
      const broken = await row.evaluate((element) => {
        const found: string[] = [];
        const texts = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
        while (texts.nextNode()) {
          for (const word of texts.currentNode.textContent.matchAll(/[^\s,]+/g)) {
            const range = new Range();
            range.setStart(texts.currentNode, word.index);
            range.setEnd(texts.currentNode, word.index + word[0].length);
            if (range.getClientRects().length > 1) found.push(word[0]);
          }
        }
        return found;
      });
      expect(broken).toEqual([]);
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width);
    }
  });

  it("fits a narrow window, follows the colour scheme, and says when its token is no good", async () => {
    const page = await open(await rigWithHistory(), "db");
    await page.setViewportSize({ width: 360, height: 700 });
    await page.reload();
    await page.getByText("written in").waitFor();
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    await expect.poll(background, PATIENT).not.toBe(light);
    await page.goto(new URL("/#token=stale", page.url()).href);
    await page.getByText("open the link in console.url").waitFor();
  });
});
