import { defineConfig } from "rolldown";

/**
 * Joins the command line's modules, since loading a hundred files takes longer than most commands.
 * The daemon stays out: a provider module must meet the same classes as the daemon that loads it.
 */
export default defineConfig({
  input: "dist/daemon/cli/main.js",
  platform: "node",
  external: [/^[^./]/, "../serve.js"],
  output: {
    dir: "dist/daemon/cli-bundle",
    cleanDir: true,
    // Node starts CommonJS sooner: it needs no module loader, and evaluates only what is used of a built-in.
    format: "cjs",
    entryFileNames: "[name].cjs",
    chunkFileNames: "[name]-[hash].cjs",
  },
});
