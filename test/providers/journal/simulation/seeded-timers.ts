import { vi } from "vitest";

// Rests of real time would make a seed's order of events depend on the machine.
vi.mock("node:timers/promises", async (original) => {
  const timers = await original();
  return { ...timers, setTimeout: () => timers.setImmediate() };
});
