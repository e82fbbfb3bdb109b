import { XMLBuilder } from "fast-xml-parser";
import { formatRatio } from "./report.js";
import type { Measurement } from "./row.js";
import { judge } from "./statistics.js";

const [WIDTH, LINE_HEIGHT, TOP, PLOT_LEFT, PLOT_WIDTH] = [900, 24, 60, 380, 440];
const [LOWEST_POWER, HIGHEST_POWER] = [-3, 4];

/** The scale is logarithmic, so that half as fast and twice as fast are bars of one length. */
function xOf(ratio: number): number {
  const share = (Math.log2(ratio) - LOWEST_POWER) / (HIGHEST_POWER - LOWEST_POWER);
  return Math.round(PLOT_LEFT + PLOT_WIDTH * Math.min(1, Math.max(0, share)));
}

function label(text: string, x: number, y: number, anchor: string): object {
  return { "#text": text, $x: x, $y: y, "$text-anchor": anchor };
}

function box(x: number, y: number, width: number, height: number, fill: string): object {
  return { $x: x, $y: y, $width: width, $height: height, $fill: fill };
}

/** An SVG bar chart of retrolun's speed as a ratio to the better peer's. */
export function drawChart(measurements: readonly Measurement[]): string {
  const bars = measurements.filter((each) => !each.lowerIsBetter && judge(each).toBetter !== undefined);
  const bottom = TOP + bars.length * LINE_HEIGHT;
  const rect = [box(0, 0, WIDTH, bottom + 16, "white")];
  const text = [
    label("retrolun against the better peer; a black mark is the target", WIDTH / 2, 22, "middle"),
  ];
  for (let power = LOWEST_POWER; power <= HIGHEST_POWER; power++) {
    rect.push(box(xOf(2 ** power), TOP - 4, 1, bottom - TOP + 4, power === 0 ? "#666" : "#ddd"));
    text.push(label(`${2 ** power}×`, xOf(2 ** power), TOP - 10, "middle"));
  }
  for (const [index, bar] of bars.entries()) {
    const y = TOP + index * LINE_HEIGHT;
    const ratio = judge(bar).toBetter!;
    const [from, to] = [xOf(Math.min(1, ratio)), xOf(Math.max(1, ratio))];
    rect.push(box(from, y + 4, to - from, 16, ratio >= 1 ? "#2b7bba" : "#d9822b"));
    if (bar.target?.atLeast) rect.push(box(xOf(bar.target.atLeast) - 1, y + 1, 2, 22, "black"));
    text.push(
      label(bar.title, PLOT_LEFT - 10, y + 16, "end"),
      label(formatRatio(ratio), WIDTH - 14, y + 16, "end"),
    );
  }
  const svg = {
    $xmlns: "http://www.w3.org/2000/svg",
    $viewBox: `0 0 ${WIDTH} ${bottom + 16}`,
    $style: "font: 12px sans-serif",
    title: "Speed as a ratio to the better peer",
    rect,
    text,
  };
  return new XMLBuilder({ ignoreAttributes: false, attributeNamePrefix: "$", format: true }).build({ svg });
}
