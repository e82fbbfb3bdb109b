export type { BlockDevice, Completion, Extent, ZeroOptions } from "../block-device.js";
export { DeviceError, RetrolunError } from "../errors.js";
export { NbdClient, type NbdClientOptions } from "./client/client.js";
export type { NbdClientTls } from "./client/negotiation.js";
export { LATENCY_BOUNDS_MS, type Latency } from "./server/latency.js";
export { NbdServer } from "./server/server.js";
export type {
  MetaContext,
  NbdConnection,
  NbdCounters,
  NbdExport,
  NbdExports,
  NbdLimits,
  NbdPeer,
  NbdServerOptions,
  NbdServerTls,
} from "./server/types.js";
export type { StatusExtent } from "./status.js";
export { formatNbdUri, type NbdAddress, type NbdEndpoint, parseNbdUri } from "./uri.js";
