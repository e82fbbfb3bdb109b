const CTRL_C = "\x03";
const CTRL_Z = "\x1a";

/** Calls `quit` when "q" is pressed at the terminal. Returns what gives the terminal back. */
export function onQuitKey(quit: () => void): () => void {
  const { stdin } = process;
  // In raw mode the terminal makes no signals of these keys.
  const take = (keys: string): void => {
    if (/q/i.test(keys) || keys.includes(CTRL_C)) quit();
    else if (keys.includes(CTRL_Z)) {
      stdin.setRawMode(false);
      process.kill(0, "SIGTSTP");
      stdin.setRawMode(true);
    }
  };
  stdin.setRawMode(true).setEncoding("utf8").on("data", take);
  return () => void stdin.off("data", take).setRawMode(false).pause();
}
