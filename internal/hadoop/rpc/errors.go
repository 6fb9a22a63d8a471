package rpc

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
)

// ErrUnavailable means that no server of the group was both reachable and active. A change that
// fails with it may still have been made.
var ErrUnavailable = errors.New("no active server answered")

// ErrRefused means that we and a server could not agree on who one of us is. Such an error matches
// fs.ErrPermission too.
var ErrRefused = errors.New("authentication failed")

type refusal struct{ error }

func (e refusal) Unwrap() []error { return []error{e.error, ErrRefused, fs.ErrPermission} }

// explainEnd adds the next step if the server hung up because of who we are.
func explainEnd(err error) error {
	switch remote, thrown := errors.AsType[*RemoteError](err); {
	case !thrown:
	case strings.HasPrefix(remote.Message, "SIMPLE authentication is not enabled"):
		return refusal{errors.New("the cluster requires Kerberos; set cluster.hadoop_conf_dir or $HADOOP_CONF_DIR " +
			"to its own configuration, and run kinit or set cluster.keytab")}
	case strings.Contains(remote.Message, "not allowed to impersonate"), strings.Contains(remote.Message, "Unauthorized connection for super-user"):
		return refusal{fmt.Errorf("%w; allow it with hadoop.proxyuser.* on the NameNode", err)}
	}
	return err
}

// A RemoteError is an exception that the server threw.
type RemoteError struct {
	Class     string // Without its Java package, such as FileNotFoundException.
	Message   string // On one line, without the stack trace.
	FullClass string // With its package. It is empty if no server threw this.
}

func newRemoteError(class, message string) *RemoteError {
	message, _, _ = strings.Cut(message, "\n\tat ")
	return &RemoteError{
		Class:     class[strings.LastIndexAny(class, ".$")+1:],
		Message:   strings.ReplaceAll(strings.TrimSpace(message), "\n", " "),
		FullClass: class,
	}
}

func (e *RemoteError) Error() string {
	if e.Message == "" {
		return e.Class
	}
	return e.Message
}

// SafeMode reports whether safe mode is the cause. A highly available NameNode that is starting
// up wraps that exception in another.
func (e *RemoteError) SafeMode() bool {
	return e.Class == "SafeModeException" ||
		e.Class == "RetriableException" && strings.Contains(e.Message, "SafeModeException")
}

// temporary reports whether another server, or this one in a moment, may take the call.
func (e *RemoteError) temporary() bool {
	switch e.Class {
	case "StandbyException", "ObserverRetryOnActiveException":
		return true
	case "RetriableException":
		return !e.SafeMode() // Safe mode may be waiting for the repairs of our own caller.
	}
	return false
}
