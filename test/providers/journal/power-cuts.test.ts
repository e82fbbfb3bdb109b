import "./simulation/seeded-timers.js";
import { expect, it } from "vitest";
import { newTally, Simulation } from "./simulation/run.js";

const POWER_CUTS = 10_000 * Number(process.env.RETROLUN_SOAK ?? 1);

it("keeps its promises through power cuts, kills and disk errors", { timeout: POWER_CUTS * 80 }, async () => {
  const tally = newTally();
  if (process.env.RETROLUN_SEED) return new Simulation(Number(process.env.RETROLUN_SEED), tally).run();
  for (let seed = 1; tally.powerCuts < POWER_CUTS; seed++) await new Simulation(seed, tally).run();
  console.log(tally);
  for (const [what, count] of Object.entries(tally)) expect(count, what).toBeGreaterThan(POWER_CUTS / 100);
});
