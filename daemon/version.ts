import { createRequire } from "node:module";

export const VERSION: string = createRequire(import.meta.url)("retrolun/package.json").version;
