const MAX_NAME_CHARACTERS = 128;

/** Turns any texts into valid names, for snapshots and files alike, that differ in more than letter case. */
export function uniqueNames(texts: readonly string[]): string[] {
  const taken = new Set<string>();
  return texts.map((text, index) => {
    const plain = text
      .normalize("NFKD")
      .replace(/\p{M}/gu, "")
      .replace(/[^\w.-]+/g, "-")
      .replace(/^[.-]+/, "");
    let name = plain.slice(0, MAX_NAME_CHARACTERS) || `layer-${index + 1}`;
    const stem = name.slice(0, MAX_NAME_CHARACTERS - 8);
    for (let number = index + 1; taken.has(name.toLowerCase()); number++) name = `${stem}-${number}`;
    taken.add(name.toLowerCase());
    return name;
  });
}
