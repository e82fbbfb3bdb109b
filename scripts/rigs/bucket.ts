import { CreateBucketCommand, S3Client, type S3ClientConfig } from "@aws-sdk/client-s3";
import type { S3Server } from "./ceph.js";

export function clientConfig({ endpoint, region, accessKeyId, secretAccessKey }: S3Server): S3ClientConfig {
  return { endpoint, region, credentials: { accessKeyId, secretAccessKey }, forcePathStyle: true };
}

/** Points a daemon or a command at this server, and at no other source of credentials. */
export function awsEnvironment({
  endpoint,
  region,
  accessKeyId,
  secretAccessKey,
}: S3Server): Record<string, string> {
  return {
    AWS_ENDPOINT_URL: endpoint,
    AWS_REGION: region,
    AWS_ACCESS_KEY_ID: accessKeyId,
    AWS_SECRET_ACCESS_KEY: secretAccessKey,
    AWS_EC2_METADATA_DISABLED: "true",
  };
}

export async function createBucket(server: S3Server, name: string): Promise<void> {
  const client = new S3Client(clientConfig(server));
  await client.send(new CreateBucketCommand({ Bucket: name })).finally(() => client.destroy());
}
