package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// A Report is what a command found or did. With --json it is marshalled, and must make an object.
type Report interface {
	Print(stdout, stderr io.Writer)
	Exit() Exit
}

// A ListReport is a report whose JSON is a bare list. A failure still makes an object.
type ListReport interface {
	Report
	List() any
}

// An App is one run of a program.
type App struct {
	Env
	JSON bool
	// Log has the defaults of the log flags, which a program may change as it is built.
	Log LogOptions
	// NoProgress is for work that has no end.
	NoProgress bool
	// Respell, if set, may rewrite the command line before it is parsed.
	Respell func(args []string) []string

	configPath   string
	configText   []byte
	dryRun       bool
	stdoutIsTerm bool
	began        bool // The command line was understood.
	report       Report
}

const dataOnStdout = "data-on-stdout"

// DataOnStdout marks a command whose stdout is a file's bytes, so that its JSON goes to stderr.
func DataOnStdout(cmd *cobra.Command) { cmd.Annotations = map[string]string{dataOnStdout: "true"} }

func writesData(cmd *cobra.Command) bool { return cmd.Annotations[dataOnStdout] != "" }

// DryRunFlag gives a command --dry-run.
func (a *App) DryRunFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.dryRun, "dry-run", false, "say what would be done, and change nothing")
}

// Action makes a RunE. The function may return both: the report of its work so far, and what
// ended it.
func (a *App) Action(run func(ctx context.Context, args []string) (Report, error)) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) (err error) {
		a.began = true
		a.report, err = run(cmd.Context(), args)
		if err != nil && errors.Is(err, context.Canceled) && cmd.Context().Err() != nil {
			return context.Cause(cmd.Context())
		}
		return err
	}
}

// Run runs a program once, and prints how it ended.
func Run(ctx context.Context, program Program, env Env, args []string) Exit {
	a := &App{Env: env, Log: LogOptions{Level: "info", Format: "text"}, stdoutIsTerm: isTerminal(env.Stdout)}
	stdout := &stickyWriter{w: env.Stdout}
	a.Stdout = stdout
	cmd, err := a.root(program, args).ExecuteContextC(ctx)
	if err != nil && !a.began {
		// Parsing stops at the first mistake, which may come before --json.
		a.JSON = a.JSON || asksForJSON(args)
		err = Usagef("%s; see %s --help", strings.Join(strings.Fields(err.Error()), " "), cmd.CommandPath())
	}
	a.print(cmd, err)
	if err == nil && stdout.err != nil && !errors.Is(stdout.err, syscall.EPIPE) {
		err = fmt.Errorf("write the output: %w", stdout.err)
		printError(a.Stderr, cmd, err)
	}
	return exitCode(a.report, err)
}

func (a *App) root(program Program, args []string) *cobra.Command {
	root := program(a)
	root.Version = version()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetOut(a.Stdout)
	root.SetErr(a.Stderr)
	flags := root.PersistentFlags()
	flags.StringVar(&a.configPath, "config", "", "the YAML `file` (default $"+configVariable+")")
	flags.BoolVar(&a.JSON, "json", false, "print one JSON document")
	flags.StringVar(&a.Log.Level, "log-level", a.Log.Level, "debug, info, warn, error or off")
	flags.StringVar(&a.Log.Format, "log-format", a.Log.Format, "text or json")
	root.InitDefaultHelpFlag() // So that it too can come before a command.
	if a.Respell != nil {
		args = a.Respell(args)
	}
	root.SetArgs(append([]string{}, commandFirst(root, args)...)) // Given nil, cobra would read os.Args.
	return root
}

func asksForJSON(args []string) bool {
	if end := slices.Index(args, "--"); end >= 0 {
		args = args[:end]
	}
	return slices.ContainsFunc(args, func(arg string) bool {
		on, _ := strconv.ParseBool(strings.TrimPrefix(arg, "--json="))
		return arg == "--json" || on && strings.HasPrefix(arg, "--json=")
	})
}

func (a *App) print(cmd *cobra.Command, err error) {
	switch {
	case a.report == nil && err == nil: // Help, or the version.
	case a.JSON && writesData(cmd):
		writeJSON(a.Stderr, a.report, err)
		return
	case a.JSON:
		writeJSON(a.Stdout, a.report, err)
	case a.report != nil:
		a.report.Print(a.Stdout, a.Stderr)
	}
	if err != nil {
		printError(a.Stderr, cmd, err)
	}
}

func printError(w io.Writer, cmd *cobra.Command, err error) {
	fmt.Fprintf(w, "%s: %s\n", cmd.Root().Name(), Escape(err.Error()))
}

// A stickyWriter keeps its first error, so that output cut short by a full disk is not taken
// for the whole.
type stickyWriter struct {
	w   io.Writer
	err error
}

func (s *stickyWriter) Write(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.w.Write(p)
	}
	return n, s.err
}
