package rpc

import (
	"errors"
	"strings"
)

// ErrUnavailable means that no server of the group was both reachable and active. A change that
// fails with it may still have been made.
var ErrUnavailable = errors.New("no active server answered")

// A RemoteError is an exception that the server threw.
type RemoteError struct {
	Class   string // Without its Java package, such as FileNotFoundException.
	Message string // On one line, without the stack trace.
}

func newRemoteError(class, message string) *RemoteError {
	message, _, _ = strings.Cut(message, "\n\tat ")
	return &RemoteError{
		Class:   class[strings.LastIndexAny(class, ".$")+1:],
		Message: strings.ReplaceAll(strings.TrimSpace(message), "\n", " "),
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
