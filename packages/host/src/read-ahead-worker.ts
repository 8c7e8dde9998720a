import { workerData } from "node:worker_threads";
import { serve } from "./read-ahead.ts";

serve(workerData);
