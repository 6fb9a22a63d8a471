package xmlfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/hdfsraid/hdfsraid/internal/config/textfile"
)

const maxBytes = 1 << 20

func load(t *testing.T, text string) (*Element, error) {
	path := filepath.Join(t.TempDir(), "a.xml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return (&Loader{MaxBytes: maxBytes}).Load(path)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<a>café</a>\n"
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(clean)
	for _, text := range []string{
		"\uFEFF" + clean, "\n\n" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), little, big,
		strings.NewReplacer("é", "\xe9", "UTF-8", "ISO-8859-1").Replace(clean), strings.Replace(clean, "UTF-8", "UTF-16", 1),
		`<!DOCTYPE a SYSTEM "absent.dtd"><a>café</a>`,
	} {
		if got, err := load(t, text); err != nil || got.Text != "café" {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	bomb := `<!DOCTYPE a [<!ENTITY e0 "">`
	for i := range 20 {
		bomb += fmt.Sprintf(`<!ENTITY e%d "%s">`, i+1, strings.Repeat(fmt.Sprintf("&e%d;", i), 10))
	}
	for _, c := range []struct{ text, want string }{
		{"", "not an XML document"},
		{"<a/><b/>", "not an XML document"},
		{"<?xml\nversion='1.0'?>\n<a></b>", "line 3"},
		{"<a>", "unexpected EOF"},
		{"<a>caf\xe9</a>", "save it as UTF-8"},
		{"<\x00a\x00/\x00>\x00", "save it as UTF-8"},
		{"<?xml version='1.0' encoding='runes'?><a/>", `"runes" is unknown`},
		{"<a>&b;</a>", "&b;"},
		{strings.Repeat("<a>", 1000), "more than 32 levels"},
		{strings.Repeat(" ", maxBytes+1), "over 1 MiB"},
		{`<a><include href="a.xml"/></a>`, "check for a cycle"},
		{`<a><include href="absent.xml"/></a>`, "cannot be read"},
		{`<a><include href="https://conf.invalid/a.xml"><fallback/></include></a>`, "no local file"},
		{`<!DOCTYPE a [<!ENTITY b SYSTEM "https://conf.invalid/b">]><a>&b;</a>`, "no local file"},
		{`<!DOCTYPE a [<!ENTITY b "&b;">]><a>&b;</a>`, "check for a cycle"},
		{`<!DOCTYPE a [<!ENTITY % b "&#37;b;"> %b;]><a/>`, "check for a cycle"},
		{bomb + "]><a>&e20;</a>", "over 1 MiB"},
	} {
		if _, err := load(t, c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q gave %.200v, want %q", c.text, err, c.want)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(`<!DOCTYPE a [<!ENTITY b "<c d='&e;'/>"><!ENTITY % p "<!ENTITY e '&#x41;'>">%p;]><a>&b;<![CDATA[&b;]]><!-- &b; --></a>`)
	f.Fuzz(func(t *testing.T, text string) {
		decoded := textfile.Decode([]byte(text))
		for _, word := range []string{"SYSTEM", "PUBLIC", "href"} {
			if strings.Contains(decoded, word) {
				return // It could name any file of this host.
			}
		}
		root, err := load(t, text)
		if err != nil {
			return
		}
		var check func(e *Element, depth int)
		check = func(e *Element, depth int) {
			if e.Name == "include" || depth > maxDepth || len(e.Text) > 3*maxBytes {
				t.Fatalf("got <%s> at depth %d, with %d bytes", e.Name, depth, len(e.Text))
			}
			for _, child := range e.Children {
				check(child, depth+1)
			}
		}
		check(root, 1)
	})
}
