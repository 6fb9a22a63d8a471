package testcluster

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

// A server is a process beside the cluster's JVM, which listens on one port of loopback.
type server struct {
	name, log string
	port      int
	tether    io.Closer
	ended     chan struct{}
}

// tethered runs its arguments until they end or its input does, so that they cannot outlive us.
const tethered = `exec 3<&0; "$@" & child=$!; { read -r _ <&3; kill -9 $child; } & wait $child; kill $!`

func newServer(name, log string) (*server, error) {
	port, err := ports.Next()
	if err != nil {
		return nil, err
	}
	return &server{name: name, log: log, port: port}, nil
}

func (s *server) addr() string { return fmt.Sprint("127.0.0.1:", s.port) }

func (s *server) start(env []string, command ...string) error {
	log, err := os.Create(s.log)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command("sh", append([]string{"-c", tethered, "sh"}, command...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), env...), log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	s.tether, err = cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	s.ended = make(chan struct{})
	go func() {
		_ = cmd.Wait() // An early end is reported by await, with the log.
		close(s.ended)
	}()
	return nil
}

const javaLogging = `log4j.rootLogger=WARN, out
log4j.logger.kms-audit=INFO
log4j.appender.out=org.apache.log4j.ConsoleAppender
log4j.appender.out.layout=org.apache.log4j.SimpleLayout
`

// startJava runs one of Hadoop's daemons, whose settings are in dir. The arguments end with its class.
func (s *server) startJava(dir, jars string, args ...string) error {
	logging := filepath.Join(dir, "log4j.properties")
	if err := os.WriteFile(logging, []byte(javaLogging), 0o600); err != nil {
		return err
	}
	return s.start(nil, append([]string{
		"java", "-Xmx256m", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-XX:TieredStopAtLevel=1",
		"--add-opens=java.base/java.lang=ALL-UNNAMED", "-Djava.net.preferIPv4Stack=true", "-Djava.io.tmpdir=" + dir,
		"-Dlog4j.configuration=file:" + logging, "-cp", dir + string(os.PathListSeparator) + filepath.Join(jars, "*"),
	}, args...)...)
}

// await returns once the server accepts connections.
func (s *server) await(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	for {
		if conn, err := net.Dial("tcp", s.addr()); err == nil {
			return conn.Close()
		}
		select {
		case <-s.ended:
			return fmt.Errorf("the %s ended:\n%s", s.name, tail(s.log))
		case <-ctx.Done():
			return fmt.Errorf("wait for the %s: %w\n%s", s.name, ctx.Err(), tail(s.log))
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func (s *server) stop() {
	if s != nil && s.ended != nil {
		_ = s.tether.Close() // It fails only if the server has ended already.
		<-s.ended
	}
}
