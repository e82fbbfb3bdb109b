import type { Suite } from "../row.js";
import { history } from "./history.js";
import { images } from "./images.js";
import { memory } from "./memory.js";
import { remote } from "./remote.js";
import { scale } from "./scale.js";
import { sets } from "./sets.js";
import { speed } from "./speed.js";
import { stalls } from "./stalls.js";

export const SUITES: readonly Suite[] = [speed, memory, history, scale, sets, images, remote, stalls];
