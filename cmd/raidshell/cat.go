package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const copyBuffer = 1 << 20

func catCommand(app *cli.App) *cobra.Command {
	var offset, length int64
	cmd := &cobra.Command{
		Use:   "cat PATH",
		Short: "Write a file to stdout, decoding around lost blocks",
		Long: `Cat writes a file's bytes to stdout. It decodes what is lost or bad from parity,
and says so on stderr. If it meets bytes that cannot be rebuilt, it stops before
them and exits 4. With --json, it describes the read on stderr.

A user who may not read parity gets lost ranges from the config's RaidNodes.
A file in an encryption zone is decrypted through the KMS, if the user may.
/.reserved/raw/PATH gives its ciphertext.`,
		Args: cobra.ExactArgs(1),
	}
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		if offset < 0 || length < 0 {
			return nil, cli.Usagef("--offset and --length are counts of bytes, and cannot be negative")
		}
		paths, err := s.ConnectFor(ctx, args)
		if err != nil {
			return nil, err
		}
		servers := serversOf(app, s)
		defer servers.Close()
		surveyor := survey.New(s.Cluster, s.Config.ParityRoot, s.Log)
		surveyor.Buffers = memory.Limit(s.Config.Memory).NewPool()
		file, err := reader.Open(ctx, surveyor, paths[0], servers.Equip(reader.Options{Verify: true}))
		if err != nil {
			return nil, err
		}
		defer file.Close()
		size := file.Info().Length
		if offset > size {
			return nil, cli.Usagef("--offset is %d, but %s has only %d bytes", offset, paths[0], size)
		}
		var data io.Reader = file
		if cmd.Flags().Changed("length") {
			data = io.LimitReader(file, length)
		} else {
			length = size - offset
		}
		s.Meter.Files.Add(1)
		advance, finish := s.Meter.Task(min(length, size-offset))
		defer finish()

		r := &catReport{Path: paths[0], Offset: offset}
		_, err = file.Seek(offset, io.SeekStart)
		if err == nil {
			file.Expect(length)
			out := &meteredWriter{w: app.Stdout, advance: advance}
			r.Bytes, err = io.CopyBuffer(out, data, make([]byte, copyBuffer))
			if errors.Is(out.err, syscall.EPIPE) {
				err, r.cutShort = nil, true
			}
		}
		file.Close() // It completes the notes.
		notes := file.Notes()
		r.Decoded, r.BadReplicas = notes.Decoded, append([]survey.BadReplica{}, notes.Bad...)
		return r, err
	})
	cmd.Flags().Int64Var(&offset, "offset", 0, "start at this `byte`")
	cmd.Flags().Int64Var(&length, "length", 0, "write at most this many `bytes` (default: to the end)")
	cli.DataOnStdout(cmd)
	return cmd
}

// A meteredWriter keeps its error, to tell a closed stdout from a DataNode that hung up.
type meteredWriter struct {
	w       io.Writer
	advance func(int64)
	err     error
}

func (m *meteredWriter) Write(p []byte) (n int, err error) {
	n, m.err = m.w.Write(p)
	m.advance(int64(n))
	return n, m.err
}

type catReport struct {
	Path        string              `json:"path"`
	Offset      int64               `json:"offset"`
	Bytes       int64               `json:"bytes_written"`
	Decoded     int64               `json:"bytes_decoded"`
	BadReplicas []survey.BadReplica `json:"bad_replicas"`

	cutShort bool // Whoever reads stdout has had enough.
}

// Exit is OK even after decoding, since the bytes are right and a pipeline should go on.
func (*catReport) Exit() cli.Exit { return cli.OK }

func (r *catReport) Print(_, stderr io.Writer) {
	for _, bad := range r.BadReplicas {
		fmt.Fprintf(stderr, "bad replica: %s\n", cli.Escape(bad.String()))
	}
	if r.Decoded > 0 && !r.cutShort {
		fmt.Fprintf(stderr, "decoded %s of %s from parity; run raidshell repair\n", cli.Bytes(r.Decoded), cli.Path(r.Path))
	}
}
