#!/usr/bin/env node
// CommonJS, because loading an ES module starts the thread pool, whose size is fixed from then on.
const args = process.argv.slice(2);
const mayServe = args.includes("serve");
if (mayServe) process.env.UV_THREADPOOL_SIZE ||= "64";

// The bundle is the same program, and starts sooner; see rolldown.config.ts.
import(mayServe ? "./cli/main.js" : "./cli-bundle/main.js").then(({ main }) => main(args));
