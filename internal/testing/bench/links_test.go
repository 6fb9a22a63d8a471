package bench

// A benchmark that counts the bytes across racks, or caps the nodes' links, begins like this:
//
//	network := ownNetwork(b)
//	if network == nil {
//		return // It has run in another process.
//	}
//	r := startWith(b, withOwnAddresses(conf))
//	network.connect(b, r.Nodes())
//	crossed := network.crossing(b, work)
//	network.disconnect(b)
//
// The NameNode and all clients are in rack 0. It needs Linux, unshare, ip and tc.

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

const (
	insideVariable = "HDFSRAID_BENCH_INSIDE"
	// uncapped is a rate, in bytes a second, that no link reaches.
	uncapped = 100 << 30
	// Sender i has the traffic class linkClass+i, and beneath it one for its own rack and one for others.
	linkClass, nearClass, farClass = 0x100, 0x200, 0x300
)

// links is the loopback interface of a network namespace that only one benchmark uses.
type links struct {
	senders []netip.Addr // The clients, and then each DataNode.
}

// ownNetwork runs the calling benchmark again, in a process with a network namespace of its own, and
// returns nil. In that process it returns the links. So this machine's interfaces are never touched.
func ownNetwork(b *testing.B) *links {
	if os.Getenv(insideVariable) == "" {
		runInside(b)
		return nil
	}
	interfaces, err := net.Interfaces()
	must(b, err)
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 {
			b.Fatalf("%s is up, so this network namespace is not a new one; unset %s", i.Name, insideVariable)
		}
	}
	// Each rack is a subnet, and the clients' host is in that of rack 0.
	runBatch(b, "ip", "link set lo up\naddress add 127.0.0.1/24 dev lo\n")
	return new(links)
}

func runInside(b *testing.B) {
	// Nothing can be downloaded from inside.
	_, err := testcluster.ClassPath(b.Context())
	must(b, err)
	must(b, exec.CommandContext(b.Context(), "go", "list", "-deps", "../../../cmd/...").Run())

	pattern := "^" + b.Name() + "$"
	if _, parts, ok := strings.Cut(flag.Lookup("test.bench").Value.String(), "/"); ok {
		pattern += "/" + parts
	}
	args := []string{"--net", os.Args[0], "-test.run=^$", "-test.bench=" + pattern, "-test.benchtime=1x"}
	if os.Getuid() != 0 {
		args = append([]string{"--map-root-user"}, args...)
	}
	cmd := exec.CommandContext(b.Context(), "unshare", args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), insideVariable+"=1"), os.Stdout, os.Stderr
	if err := cmd.Run(); err != nil {
		b.Fatalf("in a network namespace, which needs Linux and root or user namespaces: %v", err)
	}
	b.ReportMetric(0, "ns/op")
}

// withOwnAddresses adds to Hadoop's settings what lets links tell the DataNodes apart.
func withOwnAddresses(conf map[string]string) map[string]string {
	all := map[string]string{testcluster.OwnAddresses: "true"}
	maps.Copy(all, conf)
	return all
}

// connect starts to count what the nodes and the clients send. No link is capped yet.
func (l *links) connect(b *testing.B, nodes []testcluster.Node) {
	l.senders = []netip.Addr{netip.MustParseAddr("127.0.0.1")}
	for _, node := range nodes {
		l.senders = append(l.senders, netip.MustParseAddrPort(node.Addr).Addr())
	}
	if l.senders[1] == l.senders[0] {
		b.Fatal("the DataNodes share an address; start the cluster withOwnAddresses")
	}
	script := "qdisc add dev lo root handle 1: htb\n"
	// Bare acknowledgements skip the queues, or a node that sends much would also receive slowly.
	const filter = "filter add dev lo parent 1: protocol ip prio 1 u32 match "
	script += filter + "u16 32 0xffe0 at 2 flowid 1:0\n" // Packets of 32 to 63 bytes.
	for i, from := range l.senders {
		script += classes("add", i, uncapped)
		script += fmt.Sprintf("%sip src %v match ip dst %v flowid 1:%x\n", filter, from, netip.PrefixFrom(from, 24).Masked(), nearClass+i)
		script += fmt.Sprintf("%sip src %v flowid 1:%x\n", filter, from, farClass+i)
	}
	runBatch(b, "tc", script)
}

// disconnect ends the counting and the caps. Counting costs up to 0.1 s of processor time for each GiB,
// which rounds that are timed can do without.
func (l *links) disconnect(b *testing.B) { runBatch(b, "tc", "qdisc del dev lo root\n") }

// limit caps the bytes that each DataNode sends in a second. What it receives has no cap, nor have clients.
func (l *links) limit(b *testing.B, rate int64) {
	var script string
	for i := 1; i < len(l.senders); i++ {
		script += classes("change", i, rate)
	}
	runBatch(b, "tc", script)
}

func classes(verb string, sender int, rate int64) string {
	burst := max(rate/100, 128<<10)
	class := func(parent, id int, sure int64) string {
		return fmt.Sprintf("class %s dev lo parent 1:%x classid 1:%x htb rate %dbps ceil %dbps burst %d cburst %[6]d quantum 65536\n",
			verb, parent, id, sure, rate, burst)
	}
	link := linkClass + sender
	return class(0, link, rate) + class(link, nearClass+sender, rate/2) + class(link, farClass+sender, rate/2)
}

var classCounter = regexp.MustCompile(`class htb 1:([0-9a-f]+) .*\n Sent (\d+) bytes`)

// sent returns the bytes so far, with their headers, in one kind of class, by sender.
func (l *links) sent(b *testing.B, kind int) []int64 {
	counts := make([]int64, len(l.senders))
	found := classCounter.FindAllSubmatch(runBatch(b, "tc", "class show dev lo\n", "-s"), -1)
	if len(found) != 3*len(l.senders) {
		b.Fatalf("tc shows %d classes for %d senders; call connect first", len(found), len(l.senders))
	}
	for _, match := range found {
		class, err := strconv.ParseInt(string(match[1]), 16, 0)
		must(b, err)
		if i := int(class) - kind; i >= 0 && i < len(counts) {
			counts[i], err = strconv.ParseInt(string(match[2]), 10, 64)
			must(b, err)
		}
	}
	return counts
}

// crossRackBytes is how many bytes have gone from one rack to another so far.
func (l *links) crossRackBytes(b *testing.B) (total int64) {
	for _, n := range l.sent(b, farClass) {
		total += n
	}
	return total
}

// crossing returns how many bytes went from one rack to another during some work.
func (l *links) crossing(b *testing.B, work func()) int64 {
	before := l.crossRackBytes(b)
	work()
	return l.crossRackBytes(b) - before
}

// runBatch gives a script to ip or tc.
func runBatch(b *testing.B, program, script string, flags ...string) []byte {
	cmd := exec.CommandContext(b.Context(), program, append(flags, "-batch", "-")...)
	var stderr bytes.Buffer
	cmd.Stdin, cmd.Stderr = strings.NewReader(script), &stderr
	out, err := cmd.Output()
	if err != nil {
		b.Fatalf("%s, of iproute2: %v\n%s", program, err, &stderr)
	}
	return out
}
