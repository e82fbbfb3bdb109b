/** The time of day, passed in so that a test can move it. */
export interface Clock {
  /** Milliseconds since 1970. May step in either direction. */
  now(): number;
}

export const systemClock: Clock = { now: Date.now };
