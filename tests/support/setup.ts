import { afterAll, afterEach, beforeEach } from "vitest";
import { enterTest, leaveFile, leaveTest } from "./cleanup.ts";

beforeEach(enterTest);
afterEach(leaveTest);
afterAll(leaveFile);

// Commands that run in this process print times as the child processes do.
process.env.TZ = "UTC";
