import { providerContract } from "./contract.js";

providerContract({ name: "journal", lunKind: "journal" });
providerContract({ name: "mirror", lunKind: "attached" });
providerContract({ name: "copy-before-write", lunKind: "attached" });
providerContract({ name: "example", lunKind: "journal", modulePath: "providers/example/index.ts" });
