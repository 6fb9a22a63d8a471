package webhdfs

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/serve/token"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

type status struct{ PathSuffix string }

type statuses struct {
	FileStatuses struct{ FileStatus []status }
}

func TestStatusAndListings(t *testing.T) {
	scenario(t, "nothing to list", func(f *fixture) {
		var list statuses
		f.wantError(f.get("/none?op=LISTSTATUS"), notFound, "/none")
		f.Must(f.Mkdir(f.t.Context(), "/empty"))
		f.wantJSON(f.get("/empty/?op=LISTSTATUS"), &list)
		if len(list.FileStatuses.FileStatus) != 0 {
			f.t.Errorf("got %+v", list)
		}
	})
	scenario(t, "more than a page", func(f *fixture) {
		for i := range 9 {
			f.Must(f.Mkdir(f.t.Context(), fmt.Sprintf("/d/%04d", i)))
		}
		var whole statuses
		f.wantJSON(f.get("/d?op=LISTSTATUS"), &whole)
		var paged []status
		for after, more := "", true; more; after = paged[len(paged)-1].PathSuffix {
			var page struct {
				DirectoryListing struct {
					PartialListing   statuses
					RemainingEntries int
				}
			}
			f.wantJSON(f.get("/d?op=LISTSTATUS_BATCH&startAfter="+after), &page)
			paged, more = append(paged, page.DirectoryListing.PartialListing.FileStatuses.FileStatus...), page.DirectoryListing.RemainingEntries > 0
		}
		if len(paged) != 9 || !slices.Equal(paged, whole.FileStatuses.FileStatus) || paged[7].PathSuffix != "0007" {
			f.t.Errorf("%d entries in pages, and %d at once", len(paged), len(whole.FileStatuses.FileStatus))
		}
	})
	scenario(t, "a NameNode that is too old", func(f *fixture) {
		f.wantError(f.get("/?op=GETSNAPSHOTLIST"), unsupported, "getSnapshotListing")
	})
	scenario(t, "a NameNode that is gone", func(f *fixture) {
		f.asUser = func(faulty.Call) error { return errors.New("dial 10.1.2.3: refused") }
		a := f.get("/?op=LISTSTATUS")
		f.wantError(a, unavailable, "NameNode")
		if strings.Contains(a.Body.String(), "10.1.2.3") {
			f.t.Error(a.Body)
		}
	})
}

func TestRefusals(t *testing.T) {
	scenario(t, "requests", func(f *fixture) {
		f.WriteWith("/page.html", 10, local.PutOptions{})
		const page = "/page.html?op=OPEN"
		put := func(r *http.Request) { r.Method = http.MethodPut }
		calls := 0
		f.asUser = func(faulty.Call) error { calls++; return nil }
		for _, test := range []struct {
			target string
			edit   func(*http.Request)
			kind
			words string
		}{
			{"/a", nil, badRequest, "missing"},
			{"x?op=OPEN", nil, badRequest, "must begin"},
			{"/a/../page.html?op=OPEN", nil, badRequest, ".."},
			{"/a%2f%2e%2e%2fpage.html?op=OPEN", nil, badRequest, ".."},
			{"/%ff?op=OPEN", nil, badRequest, "UTF-8"},
			{"/" + strings.Repeat("a", maxPathLength) + "?op=OPEN", nil, badRequest, "8000"},
			{page + "&delegation=" + strings.Repeat("a", maxValueBytes+1), nil, badRequest, "4096"},
			{page + strings.Repeat("&", maxParameters), nil, badRequest, "64"},
			{page + "&offset=-1", nil, badRequest, "offset"},
			{page + "&length=1e3", nil, badRequest, "length"},
			{page + "&noredirect=yes", nil, badRequest, "noredirect"},
			{page + "&user.name=a&User.Name=b", nil, badRequest, "twice"},
			{page + "&user.name=a%0Ab", nil, badRequest, "user.name"},
			{page + "&user.name=a&doas=hdfs", nil, forbidden, "impersonate"},
			{"/a?op=GETNOTHING", nil, unsupported, "ask the NameNode"},
			{"/a?op=CHECKACCESS&fsaction=xwr", nil, badRequest, "fsaction"},
			{"/a?op=GETXATTRS&encoding=octal", nil, badRequest, "encoding"},
			{"/a?op=GETXATTRS&xattr.name=user.a&xattr.name=b", nil, badRequest, "xattr.name"},
			{"/a?op=GETTRASHROOTS&allusers=1", nil, badRequest, "allusers"},
			{"/a?op=GETSNAPSHOTDIFFLISTING&snapshotdiffindex=x", nil, badRequest, "snapshotdiffindex"},
			{"/?op=RENEWDELEGATIONTOKEN&token=!", put, badRequest, "urlString"},
			{"/?op=CANCELDELEGATIONTOKEN", nil, unsupported, "with PUT"},
			{"/a?op=MKDIRS", put, unsupported, "only reads"},
			{page, put, unsupported, "only reads"},
			{"/a?op=DELETE", func(r *http.Request) { r.Method = http.MethodDelete }, unsupported, "only reads"},
			{page, func(r *http.Request) { r.Host = "rebound.example:50091" }, forbidden, "loopback"},
			{page, header("Origin", "https://other.example"), forbidden, "web pages"},
			{page, header("Sec-Fetch-Site", "same-origin"), forbidden, "web pages"},
		} {
			if test.edit == nil {
				test.edit = func(*http.Request) {}
			}
			f.wantError(f.get(test.target, test.edit), test.kind, test.words)
		}
		if calls != 0 {
			f.t.Errorf("the NameNode got %d calls", calls)
		}
		a := f.get(page+"&doas=dr.who", header("Sec-Fetch-Site", "none"), func(r *http.Request) { r.Host = "[::1]" })
		f.wantBytes(a, f.Files["/page.html"])
		if h := a.Header(); h.Get("Content-Type") != "application/octet-stream" || h.Get("X-Content-Type-Options") != "nosniff" ||
			!strings.HasPrefix(h.Get("Content-Security-Policy"), "sandbox;") || h.Get("Access-Control-Allow-Origin") != "" {
			f.t.Errorf("the headers are %v", h)
		}
	})
	scenario(t, "with a token", func(f *fixture) {
		const secret = "0123456789abcdef"
		f.Write(name, 1)
		f.server.opts.Token = secret
		f.server.Attach(f.backend, f.cfg)
		bearer := func(secret string) func(*http.Request) { return header("Authorization", "Bearer "+secret) }
		for op := range operations {
			for _, wrong := range []string{"", secret[1:], token.Pass(secret, time.Now().Add(time.Hour))} {
				a := f.get(nameInURL+"?user.name=hdfs&op="+op, bearer(wrong), func(r *http.Request) { r.Method = methodOf(op) })
				f.wantError(a, unauthorized, "raidshell webhdfs-token")
				if got := a.Header().Get("WWW-Authenticate"); !strings.HasPrefix(got, "Bearer") {
					f.t.Errorf("the challenge is %q", got)
				}
			}
		}
		f.wantError(f.get(open, bearer(secret), func(r *http.Request) { r.RemoteAddr = "192.0.2.1:1" }), forbidden, "TLS")
		if len(f.users) > 0 {
			f.t.Errorf("the NameNode was asked as %v", f.users)
		}
		f.wantBytes(f.get(open, bearer(secret)), f.Files[name])
		f.wantBytes(f.get(open, bearer(token.ForWebHDFS(secret))), f.Files[name])

		inTheClear := Client{URLs: []string{"http://raid1.example"}, Transport: f, Token: secret}
		if _, err := inTheClear.Open(f.t.Context(), Range{Path: name, Length: 1}); err == nil || !strings.Contains(err.Error(), "in the clear") {
			f.t.Errorf("off loopback without TLS: got %v", err)
		}
	})
	scenario(t, "load", func(f *fixture) {
		f.Write(name, 1)
		fill := func(slots wait.Slots) {
			for range cap(slots) {
				slots <- struct{}{}
			}
		}
		fill(f.server.reads)
		f.wantError(f.get(open), unavailable, "64 reads")
		f.wantJSON(f.get("/?op=GETFILESTATUS"), new(any))
		fill(f.server.requests)
		f.wantError(f.get("/?op=GETFILESTATUS"), unavailable, "512 requests")
		f.server = New(Options{})
		f.wantError(f.get(open), unavailable, "yet to reach")
	})
}

func FuzzRequest(f *testing.F) {
	f.Add("/a//b/", "op=OPEN&offset=1&blockid=-4")
	f.Add("/.reserved/../x", "OP=open&op=%zz")
	f.Fuzz(func(t *testing.T, name, query string) {
		r, err := parseRequest(&url.URL{Path: Prefix + name, RawQuery: query})
		if err != nil {
			return
		}
		if !path.IsAbs(r.path) || r.path != path.Clean(r.path) || strings.ReplaceAll(r.path, "/", "") != strings.ReplaceAll(name, "/", "") {
			t.Errorf("%q became %q", name, r.path)
		}
		if s, err := r.span(); err == nil && (s.offset != nil && *s.offset < 0 || s.length != nil && *s.length < 0) {
			t.Errorf("%q gave a negative range", query)
		}
	})
}

func FuzzErrorBody(f *testing.F) {
	f.Add(`{"RemoteException": {"exception": "FileNotFoundException", "message": "m"}}`)
	f.Add(`{"RemoteException": null}`)
	f.Fuzz(func(t *testing.T, body string) {
		if err := readError(http.StatusForbidden, strings.NewReader(body)); err == nil || errors.Is(err, io.EOF) {
			t.Errorf("%q gave %v", body, err)
		}
	})
}
