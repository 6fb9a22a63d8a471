package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/volume"
)

func serveCommand(app *cli.App) *cobra.Command {
	var address string
	var clients []string
	var rootSquash, noRootSquash, anyPort bool
	cmd := &cobra.Command{
		Use:   "serve NAME [--nfs ADDR]",
		Short: "Serve a volume by NFSv3, in the foreground",
		Long: `Serve exports a volume as /NAME, and makes the volume if there is none. It stops as
mount does. NFSv3 believes what a client says about its users, so serve listens
only on loopback unless --allow lists the clients, answers only ports that are
reserved for root, and treats a client's root as nobody.`,
		Args:   cobra.ExactArgs(1),
		PreRun: func(*cobra.Command, []string) { app.NoProgress = true },
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			allow, err := parseClients(clients)
			if err != nil {
				return nil, err
			}
			address, err = listenAddress(address, len(allow) > 0)
			if err != nil {
				return nil, err
			}
			return nil, runServer(ctx, s, args[0], func(v *volume.Volume, ready func()) error {
				l, err := net.Listen("tcp", address)
				if err != nil {
					return fmt.Errorf("%w; give --nfs another address", err)
				}
				defer l.Close()
				return v.ServeNFS(ctx, l, volume.Export{Allow: allow, AnyPort: anyPort, TrustRoot: noRootSquash || !rootSquash}, ready)
			})
		}),
	}
	cmd.Flags().StringVar(&address, "nfs", ":2049", "the `host:port` to listen on; with no host, loopback unless --allow is given")
	cmd.Flags().StringSliceVar(&clients, "allow", nil, "the `clients` to admit beside loopback, as addresses or networks such as 192.0.2.0/24")
	cmd.Flags().BoolVar(&rootSquash, "root-squash", true, "treat a client's root as nobody")
	cmd.Flags().BoolVar(&noRootSquash, "no-root-squash", false, "let a client's root be root")
	cmd.MarkFlagsMutuallyExclusive("root-squash", "no-root-squash")
	cmd.Flags().BoolVar(&anyPort, "any-port", false, "answer source ports above 1023 too, so that any user of a client can claim to be any other")
	return cmd
}

func parseClients(clients []string) (allow []netip.Prefix, _ error) {
	for _, text := range clients {
		text = strings.TrimSpace(text)
		prefix, err := netip.ParsePrefix(text)
		if one, oneErr := netip.ParseAddr(text); oneErr == nil {
			prefix, err = one.Unmap().Prefix(one.Unmap().BitLen())
		}
		if err != nil {
			return nil, cli.Usagef("--allow has %q; use addresses or networks, such as 192.0.2.7 or 192.0.2.0/24", text)
		}
		allow = append(allow, prefix.Masked())
	}
	return allow, nil
}

func listenAddress(address string, hasClients bool) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	switch {
	case err != nil:
		return "", cli.Usagef("--nfs is %q; write host:port, as in 127.0.0.1:2049", address)
	case hasClients || config.Loopback(address):
		return address, nil
	case host == "":
		return net.JoinHostPort("127.0.0.1", port), nil
	}
	return "", cli.Usagef("--nfs %s is not on loopback, and would let anybody in as any user; list the clients with --allow", address)
}
