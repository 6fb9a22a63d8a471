package client

import (
	"io"
	"io/fs"
	"path"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// A File is a file as it was when opened, wherever it is moved. It is safe for concurrent use.
type File struct{ r *reader.File }

// Read implements io.Reader. It keeps its connections from one call to the next.
func (f *File) Read(p []byte) (int, error) { return f.r.Read(p) }

// Expect says how many bytes Read will be asked for from here on, until the next Seek. Around a lost
// block it then fetches the least. It is only advice, and Read may go further.
func (f *File) Expect(length int64) { f.r.Expect(length) }

// ReadAt implements io.ReaderAt. Calls run side by side, and each makes its own connections.
func (f *File) ReadAt(p []byte, offset int64) (int, error) { return f.r.ReadAt(p, offset) }

// Seek implements io.Seeker.
func (f *File) Seek(offset int64, whence int) (int64, error) { return f.r.Seek(offset, whence) }

// WriteTo implements io.WriterTo.
func (f *File) WriteTo(w io.Writer) (int64, error) { return f.r.WriteTo(w) }

// Stat describes the file as it was when opened.
func (f *File) Stat() (fs.FileInfo, error) { return describe(f.r.Info()), nil }

// Decoded is how many of the bytes read so far were computed from parity, here or by a RaidNode.
func (f *File) Decoded() int64 { return f.r.Notes().Decoded }

// Close ends the reads under way, and hangs up.
func (f *File) Close() error { return f.r.Close() }

type fileInfo struct {
	name     string
	size     int64
	mode     fs.FileMode
	modified time.Time
}

func describe(f store.File) fs.FileInfo {
	return fileInfo{path.Base(f.Path), f.Length, f.Mode, f.Modified}
}

func (i fileInfo) Name() string       { return i.name }
func (i fileInfo) Size() int64        { return i.size }
func (i fileInfo) Mode() fs.FileMode  { return i.mode }
func (i fileInfo) ModTime() time.Time { return i.modified }
func (i fileInfo) IsDir() bool        { return i.mode.IsDir() }
func (i fileInfo) Sys() any           { return nil }
