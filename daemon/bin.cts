#!/usr/bin/env node
// CommonJS, because loading an ES module starts the thread pool, whose size is fixed from then on.
const args = process.argv.slice(2);
if (args.includes("serve")) {
  process.env.UV_THREADPOOL_SIZE ||= "64";
  import("./cli/main.js").then(({ main }) => main(args));
} else {
  // The same program, and it starts sooner; see rolldown.config.ts.
  require("./cli-bundle/main.cjs").main(args);
}
