// Checking and repairing an unmounted filesystem. `rules/` holds a module for each family of rules, and `walk/` the one
// walk through the trees that feeds them. What they find are typed values, which `repair/` consumes.
// See Documentation/checking.md.
export { type CheckOptions, type CheckResult, checkFilesystem } from "./check.ts";
export type { Finding, FindingKind } from "./finding.ts";
export { type RepairOptions, type RepairResult, repairFilesystem } from "./repair/repair.ts";
export type { Change } from "./repair/step.ts";
export type { Totals } from "./totals.ts";
