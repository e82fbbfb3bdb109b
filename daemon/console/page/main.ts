import { formatSize } from "../../../protocol/control/values.js";
import { errorMessage } from "../../../protocol/errors.js";
import { linkTo } from "./actions.js";
import { call, type Lun, takeToken } from "./api.js";
import { box, fill, h, Region } from "./dom.js";
import { changes, noticeArea } from "./feedback.js";
import { LunPage } from "./lun-page.js";
import { Overview } from "./overview.js";

const REFRESH_MS = 3000;

const navigation = new Region();
const trouble = h("p", { className: "notice error", role: "alert" });
const content = box("stack");
let page: Overview | LunPage;
let refreshCount = 0;

function drawNavigation(luns: Lun[]): void {
  const current = page instanceof LunPage ? page.name : undefined;
  const link = (href: string, isCurrent: boolean, label: string, note = ""): HTMLElement =>
    h("a", { href, ariaCurrent: isCurrent ? "page" : null }, label, h("small", {}, note));
  navigation.show([current, luns.map(({ name, size }) => [name, size])], () => [
    h(
      "nav",
      {},
      box("brand", "retrolun"),
      link("#", current === undefined, "Overview"),
      ...luns.map(({ name, size }) => link(linkTo(name), name === current, name, formatSize(size))),
    ),
  ]);
}

async function refresh(): Promise<void> {
  const turn = ++refreshCount;
  try {
    const [status, { luns }] = await Promise.all([call("status", {}), call("lun.list", {})]);
    if (turn !== refreshCount) return;
    drawNavigation(luns);
    content.hidden = false;
    await page.refresh(status, luns);
    const refusal = `Writes are refused: ${status.failure ?? `the store is ${status.state}`}`;
    showTrouble(status.state === "ok" ? "" : refusal);
  } catch (error) {
    if (turn === refreshCount) showTrouble(errorMessage(error));
  }
}

/** Setting the same text again would have a screen reader repeat it. */
function showTrouble(message: string): void {
  if (trouble.textContent !== message) trouble.textContent = message;
}

async function route(): Promise<void> {
  takeToken();
  const name = new URLSearchParams(location.hash.slice(1)).get("lun");
  page = name === null ? new Overview() : new LunPage(name);
  document.title = name === null ? "retrolun" : `${name} · retrolun`;
  fill(content, page.element);
  await refresh();
}

fill(
  document.body,
  box("frame", navigation.element, h("main", { className: "stack" }, trouble, noticeArea, content)),
);
content.hidden = true;
drawNavigation([]);
addEventListener("hashchange", route);
changes.addEventListener("change", refresh);
await route();
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  if (!document.hidden) await refresh();
}
