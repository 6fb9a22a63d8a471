package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/hdfsraid/hdfsraid/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Options{ConfigFile: "/etc/hdfsraid.yaml"})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer c.Close()
	f, err := c.OpenFile(ctx, "/warehouse/events/part-0")
	if err != nil {
		fmt.Println(err)
		return
	}
	defer f.Close()

	p := make([]byte, 4096)
	n, err := f.ReadAt(p, 1<<30)
	fmt.Printf("read %d bytes and decoded %d; lost: %v\n", n, f.Decoded(), errors.Is(err, client.ErrLost))

	parts, err := fs.Glob(c.FS(ctx), "warehouse/events/part-*")
	fmt.Println(parts, err)
}
