import { workerData } from "node:worker_threads";
import { serve } from "./tasks.ts";

serve(workerData);
