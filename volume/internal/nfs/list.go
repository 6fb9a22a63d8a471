package nfs

import "github.com/hdfsraid/hdfsraid/volume/internal/model"

const (
	cookieDot, cookieDotDot = 1, 2
	listBatch               = 128
)

func serveReaddir(r *request) error     { return r.list(false) }
func serveReaddirplus(r *request) error { return r.list(true) }

func (r *request) list(plus bool) error {
	handle, cookie := r.in.handle(), r.in.uint64()
	r.in.uint64() // Cookies stay good for ever, so they need no verifier.
	if plus {
		r.in.uint32() // A hint of how much of the reply should be names.
	}
	const trailer = 2 * 4
	limit := len(r.out) + int(min(r.in.uint32(), maxData)) - trailer
	dir, err := r.directory(handle, mayRead)
	if err != nil {
		return err
	}
	r.putOptionalAttr(dir)
	r.out.uint64(0)
	first := len(r.out)
	for {
		entries, err := r.entriesAfter(dir, cookie)
		if err != nil {
			return err
		}
		if len(entries) == 0 {
			r.out.bool(false)
			r.out.bool(true)
			return nil
		}
		for _, e := range entries {
			fitted := len(r.out)
			r.putEntry(dir, e, plus)
			if len(r.out) > limit {
				if fitted == first {
					return errTooSmall
				}
				r.out = r.out[:fitted]
				r.out.bool(false)
				r.out.bool(false)
				return nil
			}
			cookie = e.Cookie
		}
	}
}

func (r *request) entriesAfter(dir model.Attr, cookie uint64) ([]model.Listed, error) {
	switch cookie {
	case 0:
		return []model.Listed{{Name: ".", Cookie: cookieDot, Attr: dir}}, nil
	case cookieDot:
		parent, err := r.fs.Lookup(dir.Ino, "..")
		return []model.Listed{{Name: "..", Cookie: cookieDotDot, Attr: parent}}, err
	}
	return r.fs.List(dir.Ino, cookie, listBatch)
}

func (r *request) putEntry(dir model.Attr, e model.Listed, plus bool) {
	r.out.bool(true)
	r.out.uint64(uint64(e.Attr.Ino))
	r.out.string(e.Name)
	r.out.uint64(e.Cookie)
	switch {
	case !plus:
	case r.may(dir, mayExecute):
		r.putOptionalAttr(e.Attr)
		r.out.bool(true)
		r.putHandle(e.Attr.Ino)
	default: // The right to read a directory gives only its names.
		r.out.bool(false)
		r.out.bool(false)
	}
}
