export { RetrolunError } from "../errors.js";
export { bookmarkFile, type FileBookmark } from "./agent.js";
export { ControlClient } from "./client.js";
export type { MethodName, Params, Result } from "./methods/index.js";
export { type Attributes, formatPoint, type PointName, type Selector } from "./points.js";
export {
  registerWriter,
  type WriterEvent,
  type WriterHandle,
  type WriterOptions,
  type WriterStep,
} from "./writer.js";
