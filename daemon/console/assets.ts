import { readFile } from "node:fs/promises";
import { errorCode } from "../../protocol/errors.js";
import { STYLE } from "./style.js";

export interface Content {
  readonly type: string;
  readonly body: string;
}

const BUILD_ROOT = new URL("../../", import.meta.url);

/** The page's modules, and those that it shares with the command line so that both spell things alike. */
const MODULE =
  /^\/(daemon\/console\/page\/[a-z-]+|protocol\/(errors|control\/(points|text|time|values)))\.js$/;

const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>retrolun</title>
<link rel="icon" href="/icon.svg">
<link rel="stylesheet" href="/style.css">
<script type="module" src="/daemon/console/page/main.js"></script>
<body><noscript>The console needs JavaScript.</noscript></body>
</html>
`;

const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16">
<rect width="16" height="16" rx="4" fill="#1f7a74"/>
<path d="M4.5 12V8M8 12V4M11.5 12V6.5" stroke="#fff" stroke-width="2"/>
</svg>
`;

const FIXED = new Map<string, Content>([
  ["/", { type: "text/html; charset=utf-8", body: PAGE }],
  ["/style.css", { type: "text/css; charset=utf-8", body: STYLE }],
  ["/icon.svg", { type: "image/svg+xml", body: ICON }],
]);

export async function findAsset(path: string): Promise<Content | undefined> {
  if (!MODULE.test(path)) return FIXED.get(path);
  try {
    const body = await readFile(new URL(`.${path}`, BUILD_ROOT), "utf8");
    return { type: "text/javascript; charset=utf-8", body };
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw error;
  }
}
