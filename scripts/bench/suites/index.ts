import type { Suite } from "../row.js";
import { history } from "./history.js";
import { memory } from "./memory.js";
import { scale } from "./scale.js";
import { sets } from "./sets.js";
import { speed } from "./speed.js";

export const SUITES: readonly Suite[] = [speed, memory, history, scale, sets];
