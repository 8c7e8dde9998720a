import { workerData } from "node:worker_threads";
import { loadChecksum } from "@btrfs-toolbox/core";
import { serve } from "./data-helper.ts";

void loadChecksum(workerData.checksumType).then((checksum) => serve(workerData, checksum));
