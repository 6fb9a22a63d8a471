// Example prints a range of an HDFS file, decoding around lost blocks.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/hdfsraid/hdfsraid/client"
)

func main() {
	config := flag.String("config", "", "hdfsraid's YAML `file`; without it, $HADOOP_CONF_DIR names the cluster")
	offset := flag.Int64("offset", 0, "the first byte to print")
	length := flag.Int64("length", math.MaxInt64, "how many bytes to print, at most")
	flag.Parse()
	if flag.NArg() != 1 || *offset < 0 || *length < 0 {
		fmt.Fprintln(os.Stderr, "usage: example [-config FILE] [-offset N] [-length N] /PATH")
		os.Exit(2)
	}
	if err := run(context.Background(), *config, flag.Arg(0), *offset, *length); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, config, path string, offset, length int64) error {
	c, err := client.Dial(ctx, client.Options{ConfigFile: config, Verify: true})
	if err != nil {
		return err
	}
	defer c.Close()
	f, err := c.OpenFile(ctx, path)
	if err != nil {
		return err
	}
	defer f.Close()
	n, err := io.CopyBuffer(struct{ io.Writer }{os.Stdout}, io.NewSectionReader(f, offset, length), make([]byte, 8<<20))
	fmt.Fprintf(os.Stderr, "read %d bytes, %d of them decoded from parity\n", n, f.Decoded())
	return err
}
