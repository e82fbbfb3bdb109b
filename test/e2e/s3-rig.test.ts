import { execa } from "execa";
import { describe, expect, onTestFinished, test } from "vitest";
import { CEPH_TOOLS, startCeph } from "../../scripts/rigs/ceph.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";

describe.skipIf(missing(...CEPH_TOOLS, "curl"))("the S3 rig", () => {
  test("stores an object, serves ranges and checks signatures", { timeout: 240_000 }, async () => {
    const server = await startCeph(scratchDirectory());
    onTestFinished(() => server.stop());
    const request = async (path, args, secret = server.secretAccessKey) => {
      const { stdout } = await execa("curl", [
        ...["--silent", "--noproxy", "*", "--write-out", " %{http_code}"],
        ...["--aws-sigv4", `aws:amz:${server.region}:s3`, "--user", `${server.accessKeyId}:${secret}`],
        ...["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", ...args, server.endpoint + path],
      ]);
      return stdout;
    };
    const put = ["-X", "PUT", "--header", "Content-Type: text/plain", "--data-binary", "0123456789"];

    expect(await request("/bucket", ["-X", "PUT"])).toBe(" 200");
    expect(await request("/bucket/key", put)).toBe(" 200");
    expect(await request("/bucket/key", ["--range", "2-4"])).toBe("234 206");
    expect(await request("/bucket/key", [], "wrong")).toMatch(/ 403$/);
  });
});
