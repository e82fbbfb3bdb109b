import type { Params, Result } from "../../../protocol/control/methods/index.js";
import { RetrolunError } from "../../../protocol/errors.js";
import type { ConsoleMethod } from "../methods.js";

export type Lun = Result<"lun.list">["luns"][number];

/** Moves the link's token out of the address bar, into storage that only this tab and origin can read. */
export function takeToken(): void {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token === null) return;
  sessionStorage.setItem("token", token);
  history.replaceState(null, "", "/");
}

export async function call<M extends ConsoleMethod>(method: M, params: Params<M>): Promise<Result<M>> {
  const response = await fetch(`/call/${method}`, {
    method: "POST",
    headers: { authorization: `Bearer ${encodeURIComponent(sessionStorage.getItem("token") ?? "")}` },
    body: JSON.stringify(params),
  }).catch((cause) => {
    throw new RetrolunError("UNREACHABLE", "the daemon does not answer; check that it is running", { cause });
  });
  const answer = await response.json();
  if (!response.ok) throw new RetrolunError(answer.reason, answer.message);
  return answer;
}
