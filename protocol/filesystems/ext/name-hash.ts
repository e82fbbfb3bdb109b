/** The hashes that order an indexed directory. All arithmetic is on 32-bit words. */

const DEFAULT_STATE = [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476];
const END_OF_DIRECTORY = 0xfffffffe;

interface Md4Round {
  mix(x: number, y: number, z: number): number;
  readonly constant: number;
  readonly order: readonly number[];
  readonly shifts: readonly number[];
}

const MD4_ROUNDS: readonly Md4Round[] = [
  {
    mix: (x, y, z) => (x & y) | (~x & z),
    constant: 0,
    order: [0, 1, 2, 3, 4, 5, 6, 7],
    shifts: [3, 7, 11, 19],
  },
  {
    mix: (x, y, z) => (x & y) | (x & z) | (y & z),
    constant: 0x5a827999,
    order: [1, 3, 5, 7, 0, 2, 4, 6],
    shifts: [3, 5, 9, 13],
  },
  {
    mix: (x, y, z) => x ^ y ^ z,
    constant: 0x6ed9eba1,
    order: [3, 7, 2, 6, 1, 5, 0, 4],
    shifts: [3, 9, 11, 15],
  },
];

type Words = [number, number, number, number];

function halfMd4(state: Words, input: readonly number[]): Words {
  let [a, b, c, d] = state;
  for (const { mix, constant, order, shifts } of MD4_ROUNDS) {
    for (const [step, word] of order.entries()) {
      const sum = (a + mix(b, c, d) + input[word]! + constant) | 0;
      const shift = shifts[step % 4]!;
      [a, b, c, d] = [d, (sum << shift) | (sum >>> (32 - shift)), b, c];
    }
  }
  return [(state[0] + a) | 0, (state[1] + b) | 0, (state[2] + c) | 0, (state[3] + d) | 0];
}

function tea(state: Words, key: readonly number[]): Words {
  let [left, right] = state;
  for (let round = 1; round <= 16; round++) {
    const sum = Math.imul(round, 0x9e3779b9);
    left = (left + (((right << 4) + key[0]!) ^ (right + sum) ^ ((right >>> 5) + key[1]!))) | 0;
    right = (right + (((left << 4) + key[2]!) ^ (left + sum) ^ ((left >>> 5) + key[3]!))) | 0;
  }
  return [(state[0] + left) | 0, (state[1] + right) | 0, state[2], state[3]];
}

function legacy(characters: readonly number[]): number {
  let [current, previous] = [0x12a3fe2d, 0x37abe8f9];
  for (const character of characters) {
    const next = (previous + (current ^ Math.imul(character, 7152373))) | 0;
    [current, previous] = [next < 0 ? (next - 0x7fffffff) | 0 : next, current];
  }
  return current << 1;
}

/** Feeds the name to a transform, so many words at a time, padded with the length that is left. */
function digest(
  characters: readonly number[],
  seed: Buffer,
  wordCount: number,
  transform: typeof tea,
): Words {
  const seeded = seed.some(Boolean);
  let state = DEFAULT_STATE.map((word, index) => (seeded ? seed.readInt32LE(index * 4) : word)) as Words;
  for (let at = 0; at < characters.length; at += wordCount * 4) {
    const padding = Math.imul(characters.length - at, 0x01010101);
    const input = Array.from({ length: wordCount }, (_, index) =>
      characters
        .slice(at + index * 4, at + index * 4 + 4)
        .reduce((word, character) => ((word << 8) + character) | 0, padding),
    );
    state = transform(state, input);
  }
  return state;
}

/** `undefined` for a hash version that is not known here. */
export function nameHash(name: Buffer, version: number, unsigned: boolean, seed: Buffer): number | undefined {
  const characters = [...(unsigned ? name : new Int8Array(name))];
  let hash: number;
  if (version === 0) hash = legacy(characters);
  else if (version === 1) hash = digest(characters, seed, 8, halfMd4)[1];
  else if (version === 2) hash = digest(characters, seed, 4, tea)[0];
  else return undefined;
  return Math.min((hash & ~1) >>> 0, END_OF_DIRECTORY - 2);
}
