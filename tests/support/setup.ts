import { afterAll, afterEach, beforeEach } from "vitest";
import { enterTest, leaveFile, leaveTest } from "./cleanup.ts";

beforeEach(enterTest);
afterEach(leaveTest);
afterAll(leaveFile);
