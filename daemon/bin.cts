#!/usr/bin/env node
// CommonJS, because loading an ES module starts the thread pool, whose size is fixed from then on.
process.env.UV_THREADPOOL_SIZE ||= "64";

import("./cli/main.js").then(({ main }) => main(process.argv.slice(2)));
