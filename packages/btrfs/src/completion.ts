import { basename } from "node:path";
import { choice, command, complete, name, zeroOrMore } from "@btrfs-toolbox/command";
import { loadProgram, PROGRAM_NAMES } from "./tree.ts";

// The scripts ask the `btrfs` beside the program being completed, so that no word of the line is ever acted on.
const SCRIPTS = {
  bash: `_btrfs_toolbox() {
  local line=\${COMP_LINE:0:COMP_POINT} program=\${1/#\\~/$HOME} words
  read -a words <<<"$line"
  [[ $line == *[[:space:]] ]] && words+=("")
  mapfile -t COMPREPLY < <("\${program%"\${program##*/}"}btrfs" completion bash -- "\${words[@]}" 2>/dev/null)
  # Bash completes only what follows an equals sign.
  [[ $COMP_WORDBREAKS == *=* ]] && COMPREPLY=("\${COMPREPLY[@]#*=}")
  return 0
}
complete -o bashdefault -o default -F _btrfs_toolbox ${PROGRAM_NAMES.join(" ")}`,
  zsh: `#compdef ${PROGRAM_NAMES.join(" ")}
_btrfs_toolbox() {
  local program=\${words[1]/#\\~/$HOME}
  local -a found
  found=(\${(f)"$("\${program%\${program:t}}btrfs" completion zsh -- "\${(@)words[1,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else compset -P '--*='; _files; fi
}
if [[ $funcstack[1] == _btrfs ]]; then _btrfs_toolbox "$@"; else compdef _btrfs_toolbox ${PROGRAM_NAMES.join(" ")}; fi`,
};

export const completion = command({
  name: "completion",
  summary: "Print the completion script for a shell",
  description: `To use it in the running shell:

  eval "$(btrfs completion bash)"

The script passes the words of the line being typed, and gets back what the last could become.`,
  usage: ["bash|zsh [-- <word>...]"],
  added: true,
  operands: { shell: choice(["bash", "zsh"]), words: zeroOrMore(name) },
  async run({ shell, words: [called, ...args] }, context) {
    if (!called) return context.print(SCRIPTS[shell]);
    const partial = args.pop()?.toString() ?? "";
    const program = PROGRAM_NAMES.find((known) => known === basename(called.toString())) ?? "btrfs";
    for (const word of await complete(await loadProgram(program), args, partial)) context.print(word);
  },
});
