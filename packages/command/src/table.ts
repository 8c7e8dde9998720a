export interface TableStyle {
  /** A letter for each column, `l` or `r`. The last serves the rest. */
  readonly align?: string;
  readonly gap?: string;
}

/** A row of cells, or a character to underline every column with. */
export type TableRow = readonly string[] | "-" | "=";

/** Lines whose columns are as wide as their widest cells. No line ends in a space. */
export function table(rows: readonly TableRow[], { align = "l", gap = " " }: TableStyle = {}): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    if (typeof row === "string") continue;
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  }
  const pad = (cell: string, column: number): string =>
    (align[column] ?? align.at(-1)) === "r" ? cell.padStart(widths[column] ?? 0) : cell.padEnd(widths[column] ?? 0);
  return rows.map((row) =>
    (typeof row === "string" ? widths.map((width) => row.repeat(width)) : row.map(pad)).join(gap).trimEnd(),
  );
}
