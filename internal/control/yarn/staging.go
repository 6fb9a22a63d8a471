package yarn

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"regexp"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A job's user can swap anything inside work and scratch, but nothing else. So we act in those
// two only as that user, but for the one rename in Take. Only a directory's mode keeps a secret:
// the NameNode gives block tokens to whoever can look a file up.
//
//	STAGING/             ours, 0711
//	  program-HASH       ours, 0755
//	  application_T_N/   ours, 0711
//	    private/         ours, 0700: the record, and files that Take is checking
//	    scratch/         the user's, 0700
//	    work/            the user's, 0700: inputs, outputs and MapReduce's own files
const (
	recordName  = "record"
	privateName = "private"
	scratchName = "scratch"
	workName    = "work"
	outputsName = "outputs"

	passable fs.FileMode = 0o711
)

var applicationID = regexp.MustCompile(`^application_\d{1,19}_\d{1,10}$`)

func (j Job) check() error {
	if !applicationID.MatchString(j.ID) {
		return fmt.Errorf("%.60q is not the id of a YARN application", j.ID)
	}
	return nil
}

// mapReduceID is what MapReduce calls the job.
func (j Job) mapReduceID() string { return "job" + strings.TrimPrefix(j.ID, "application") }

// staging is the directory in HDFS that has the jobs' files, and the accounts that reach it.
type staging struct {
	opts        Options
	super, user account
	as          func(user string) account
}

func (st *staging) dir(j Job, names ...string) string {
	return path.Join(st.opts.StagingDir, j.ID, path.Join(names...))
}

// submitDir is where the ApplicationMaster looks for job.xml, and keeps the job's history.
func (st *staging) submitDir(j Job, user string) string {
	return st.dir(j, workName, user, ".staging", j.mapReduceID())
}

func (st *staging) inputPath(j Job) string { return st.dir(j, workName, "inputs") }

func (st *staging) outputDir(j Job) string { return st.dir(j, workName, outputsName) }

// Scratch is a directory in which the job's tasks may create files.
func (c *Client) Scratch(j Job) string { return c.staging.dir(j, scratchName) }

// Prepare gets a new application id, and makes its directory.
func (c *Client) Prepare(ctx context.Context) (Job, error) {
	var reply struct {
		ID string `json:"application-id"`
	}
	if err := c.rm.call(ctx, http.MethodPost, "apps/new-application", nil, &reply); err != nil {
		return Job{}, err
	}
	j := Job{ID: reply.ID, URL: c.rm.activeURL() + "/cluster/app/" + reply.ID}
	if err := j.check(); err != nil {
		return Job{}, fmt.Errorf("%w: %w; check that %s is a ResourceManager", ErrUnavailable, err, c.rm.activeURL())
	}
	group, err := c.staging.open(ctx)
	if err == nil {
		err = c.staging.makeDirs(ctx, j, group)
	}
	if err != nil {
		return Job{}, fmt.Errorf("prepare %s: %w", j.ID, err)
	}
	return j, nil
}

// open makes the staging directory and returns its group, if only we can replace it.
func (st *staging) open(ctx context.Context) (group string, _ error) {
	staging := st.opts.StagingDir
	if err := st.super.Mkdir(ctx, staging); err != nil {
		return "", err
	}
	dir, err := st.check(ctx)
	if err != nil {
		return "", err
	}
	if dir.Mode.Perm() != passable {
		// It may be a directory with another use, which must not be opened to others.
		for f, err := range st.super.List(ctx, staging, "") {
			if err != nil {
				return "", err
			}
			if name := path.Base(f.Path); !applicationID.MatchString(name) && !strings.HasPrefix(name, programPrefix) {
				return "", fmt.Errorf("%s holds other files, such as %q; set yarn.staging_dir to a directory of its own", staging, name)
			}
		}
		if err := st.super.SetAccess(ctx, staging, passable); err != nil {
			return "", err
		}
	}
	if _, err := st.user.Stat(ctx, staging); errors.Is(err, fs.ErrPermission) {
		return "", fmt.Errorf("%s, who runs the jobs, cannot reach %s: %w; yarn.staging_dir must be below directories that "+
			"this user may pass through, and so outside parity_root", st.opts.User, staging, err)
	} else if err != nil {
		return "", err
	}
	return dir.Group, nil
}

// check fails if somebody else could put a program or a record of theirs in place of ours.
func (st *staging) check(ctx context.Context) (staging store.File, _ error) {
	root, err := st.super.Stat(ctx, "/")
	if err != nil {
		return staging, err
	}
	for at := st.opts.StagingDir; ; at = path.Dir(at) {
		dir, err := st.super.Stat(ctx, at)
		if err != nil {
			return staging, err
		}
		shared := dir.Mode&0o002 != 0 || dir.Mode&0o020 != 0 && dir.Group != root.Group
		if at == st.opts.StagingDir {
			staging = dir
		} else if dir.Mode&fs.ModeSticky != 0 {
			shared = false
		}
		if shared || dir.Owner != st.super.User() && dir.Owner != root.Owner {
			return staging, fmt.Errorf("others could replace the jobs' files, since %s belongs to %s and has mode %04o; "+
				"set yarn.staging_dir to a path that only %s can change", at, dir.Owner, dir.Mode.Perm(), st.super.User())
		}
		if at == "/" {
			return staging, nil
		}
	}
}

func (st *staging) makeDirs(ctx context.Context, j Job, group string) error {
	for _, name := range []string{privateName, scratchName, workName} {
		if err := st.super.Mkdir(ctx, st.dir(j, name)); err != nil {
			return err
		}
		if name != privateName && st.user != st.super {
			if err := st.super.Chown(ctx, st.dir(j, name), st.opts.User, group); err != nil {
				return err
			}
		}
	}
	return st.super.SetAccess(ctx, st.dir(j), passable)
}

// Take moves a closed file that is directly in Scratch, and makes it ours, with mode 0600.
func (c *Client) Take(ctx context.Context, j Job, from, to string) error {
	if err := j.check(); err != nil {
		return err
	}
	if from != path.Clean(from) || path.Dir(from) != c.Scratch(j) {
		return fmt.Errorf("take %q: it is not directly in %s", from, c.Scratch(j))
	}
	scratch, err := c.staging.super.Stat(ctx, c.Scratch(j))
	if err != nil {
		return err
	}
	if err := c.staging.checkTakable(ctx, from, scratch.Owner); err != nil {
		return err
	}
	// Only a look at the file once it is out of the user's reach proves anything.
	private := c.staging.dir(j, privateName, rand.Text())
	if err := c.staging.super.Rename(ctx, from, private); err != nil {
		return err
	}
	if err := c.staging.checkTakable(ctx, private, scratch.Owner); err != nil {
		return errors.Join(err, c.staging.super.Rename(ctx, private, from))
	}
	if err := c.staging.super.Chown(ctx, private, c.staging.super.User(), scratch.Group); err != nil {
		return err
	}
	if err := c.staging.super.SetAccess(ctx, private, 0o600); err != nil {
		return err
	}
	return c.staging.super.Rename(ctx, private, to)
}

func (st *staging) checkTakable(ctx context.Context, name, owner string) error {
	switch f, err := st.super.Stat(ctx, name); {
	case err != nil:
		return err
	case !f.Mode.IsRegular() || f.Striped || f.Encryption != nil:
		return fmt.Errorf("take %q: it is not a plain file", name)
	case f.Open:
		return fmt.Errorf("take %q: it is still being written", name)
	case f.Owner != owner:
		return fmt.Errorf("take %q: it belongs to %s, and not to the job's user", name, f.Owner)
	}
	return nil
}

const (
	formatVersion  = 1 // Of a record and of a welcome.
	maxRecordBytes = 128 << 10
)

// A record is what we must be able to trust about a submitted job.
type record struct {
	Version    int    `json:"version"`
	User       string `json:"user"`
	Program    string `json:"program"` // Its name in the staging directory.
	Maps       int    `json:"maps"`
	InputsHash []byte `json:"inputs_sha256"`
	Token      string `json:"token,omitempty"`
}

func (st *staging) readRecord(ctx context.Context, j Job) (r record, _ error) {
	if err := j.check(); err != nil {
		return r, err
	}
	raw, err := st.super.ReadFile(ctx, st.dir(j, privateName, recordName), maxRecordBytes)
	if err != nil {
		return r, err
	}
	if err := parseVersioned(raw, &r); err != nil {
		return r, fmt.Errorf("%s %w", st.dir(j, privateName, recordName), err)
	}
	return r, nil
}

var errNewer = errors.New("is from a newer hdfsraid; run one version everywhere, and check yarn.program")

// parseVersioned returns an error that lacks a subject.
func parseVersioned(raw []byte, into any) error {
	var head struct{ Version int }
	switch err := json.Unmarshal(raw, &head); {
	case err == nil && head.Version > formatVersion:
		return errNewer
	case err != nil || head.Version != formatVersion || json.Unmarshal(raw, into) != nil:
		return errors.New("is damaged")
	}
	return nil
}

// actAs returns the account of a job's user, who may not be the one that is configured now.
func (st *staging) actAs(user string) (_ account, done func()) {
	switch user {
	case st.opts.User:
		return st.user, func() {}
	case st.super.User():
		return st.super, func() {}
	}
	other := st.as(user)
	return other, func() { other.Close() }
}
