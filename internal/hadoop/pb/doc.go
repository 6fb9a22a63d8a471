// Package pb holds the protocol buffers that hdfsraid exchanges with Hadoop. Only field numbers
// and types travel, so the names are ours, and the fields that we never use are left out. A field
// is required only where taking its absence for zero would mislead us.
package pb

//go:generate protoc --go_out=. --go_opt=paths=source_relative blockaccess.proto datanode.proto edit.proto journal.proto login.proto metadata.proto namespace.proto ownership.proto registration.proto rpc.proto transfer.proto types.proto
