package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// commandFirst moves the command's words before any flags. Cobra looks for the command before it
// knows that command's flags, and would take the word after a switch for its value.
func commandFirst(cmd *cobra.Command, args []string) []string {
	var words, flags []string
	for len(args) > 0 && cmd.HasSubCommands() {
		if n := flagLength(cmd, args[0]); n > 0 && n <= len(args) {
			flags, args = append(flags, args[:n]...), args[n:]
			continue
		}
		at := slices.IndexFunc(cmd.Commands(), func(c *cobra.Command) bool { return c.Name() == args[0] || c.HasAlias(args[0]) })
		if at < 0 {
			break
		}
		cmd, words, args = cmd.Commands()[at], append(words, args[0]), args[1:]
	}
	return slices.Concat(words, flags, args)
}

// flagLength counts a flag and its value. It is zero if neither the command nor any below it has the flag.
func flagLength(cmd *cobra.Command, arg string) int {
	name, _, joined := strings.Cut(strings.TrimPrefix(arg, "--"), "=")
	flag := cmd.Flag(name)
	switch {
	case len(arg) < 2 || arg[0] != '-':
		return 0
	case arg[1] != '-':
		flag, joined = cmd.LocalFlags().ShorthandLookup(arg[1:2]), len(arg) > 2
	}
	switch {
	case flag != nil && (joined || flag.NoOptDefVal != ""):
		return 1
	case flag != nil:
		return 2
	}
	for _, below := range cmd.Commands() {
		if n := flagLength(below, arg); n > 0 {
			return n
		}
	}
	return 0
}
