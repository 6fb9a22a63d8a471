package compare

import (
	"bytes"
	"fmt"
	"html"
	"image"
	"math"
	"slices"
	"unicode/utf8"
)

// Sizes in pixels. Labels are in a fixed-width font, so that their widths are known.
const (
	plotWidth, plotLeft, plotTop = 660, 64, 76
	letterWidth, lineHeight      = 8, 16
	dotRadius                    = 5
	maxLabel                     = 24 // Letters.
)

const plotStyle = `<style>
text{font:13px sans-serif;fill:#1f2328}.label{font-family:monospace}.title{font-size:16px;font-weight:bold}
.page{fill:#fff}.grid{stroke:#d8dee4}.leader{stroke:#6e7781}
circle{fill:#0969da;stroke:#0969da;stroke-width:2}.weaker{fill:#fff;stroke:#bc4c00}
@media (prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}.grid{stroke:#30363d}.leader{stroke:#8d96a0}
circle{fill:#58a6ff;stroke:#58a6ff}.weaker{fill:#0d1117;stroke:#f0883e}}
</style>`

// An axis runs between multiples of a round step.
type axis struct{ from, to, step float64 }

func newAxis(least, most float64) axis {
	span := max(most-least, 1)
	power := math.Pow(10, math.Floor(math.Log10(span/10)))
	step := 10 * power
	for _, round := range []float64{5, 2, 1} {
		if span/(round*power) <= 12 {
			step = round * power
		}
	}
	return axis{math.Floor(least/step) * step, math.Ceil(most/step+0.25) * step, step}
}

func (a axis) pixel(value float64, length int) int {
	return int(math.Round((value - a.from) / (a.to - a.from) * float64(length)))
}

func (a axis) ticks() (values []float64) {
	for i := range int(math.Round((a.to-a.from)/a.step)) + 1 {
		values = append(values, a.from+float64(i)*a.step)
	}
	return values
}

// A plot is where everything goes.
type plot struct {
	area   image.Rectangle
	x, y   axis
	dots   []image.Point
	labels []image.Rectangle
}

func newPlot(entries []Entry) plot {
	var storage, nines float64
	for _, e := range entries {
		storage, nines = max(storage, e.Storage), max(nines, e.Nines)
	}
	// The area grows so that every label could have a line of its own.
	height := max(360, (len(entries)+4)*lineHeight)
	p := plot{area: image.Rect(plotLeft, plotTop, plotLeft+plotWidth, plotTop+height), x: newAxis(1, storage), y: newAxis(0, nines)}
	var taken []image.Rectangle
	for _, e := range entries {
		dot := p.at(e.Storage, e.Nines)
		p.dots = append(p.dots, dot)
		taken = append(taken, image.Rectangle{Min: dot, Max: dot}.Inset(-dotRadius-1))
	}
	for i, e := range entries {
		box := p.place(p.dots[i], utf8.RuneCountInString(label(e))*letterWidth, taken)
		p.labels, taken = append(p.labels, box), append(taken, box)
	}
	return p
}

func (p plot) at(storage, nines float64) image.Point {
	return image.Pt(p.area.Min.X+p.x.pixel(storage, p.area.Dx()), p.area.Max.Y-p.y.pixel(nines, p.area.Dy()))
}

// place returns the free box for a label that is nearest to its dot, by preference on the right.
func (p plot) place(dot image.Point, width int, taken []image.Rectangle) (best image.Rectangle) {
	least, lines := math.MaxInt, p.area.Dy()/lineHeight
	for gap := 3 * dotRadius; gap < plotWidth; gap += 2 * letterWidth {
		for side, x := range []int{dot.X + gap, dot.X - gap - width} {
			for line := -lines; line <= lines; line++ {
				rise := line * lineHeight
				box := image.Rect(0, 0, width, lineHeight).Add(image.Pt(x, dot.Y+rise-lineHeight/2))
				cost := gap*gap + rise*rise + side*lineHeight*lineHeight/2
				if cost < least && box.In(p.area) && !slices.ContainsFunc(taken, box.Overlaps) {
					best, least = box, cost
				}
			}
		}
	}
	return best
}

func label(e Entry) string {
	text := e.ID
	if letters := []rune(text); len(letters) > maxLabel {
		text = string(letters[:maxLabel/2]) + "…" + string(letters[len(letters)-maxLabel/2+1:])
	}
	if e.bounded() {
		text += " (at least)"
	}
	return text
}

// SVG plots availability against storage, for a light page or a dark one.
func SVG(entries []Entry, m Model) []byte {
	p := newPlot(entries)
	var b bytes.Buffer
	put := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	line := func(class string, from, to image.Point) {
		put(`<line class="%s" x1="%d" y1="%d" x2="%d" y2="%d"/>`, class, from.X, from.Y, to.X, to.Y)
	}
	size, middle := p.area.Max.Add(image.Pt(28, 56)), p.area.Min.Add(p.area.Max).Div(2)
	put(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img">`, size.X, size.Y)
	put("<title>Availability against storage</title>\n%s", plotStyle)
	put(`<rect class="page" width="%d" height="%d"/>`, size.X, size.Y)
	put(`<text class="title" x="%d" y="30">Availability against storage</text>`, plotLeft)
	put(`<text x="%d" y="54">Each node is up %v of the time. A hollow dot is weaker than 3 replicas.</text>`, plotLeft, m.NodeAvailability)
	for _, storage := range p.x.ticks() {
		foot := p.at(storage, p.y.from)
		line("grid", foot, p.at(storage, p.y.to))
		put(`<text x="%d" y="%d" text-anchor="middle">%sx</text>`, foot.X, foot.Y+20, short(storage))
	}
	for _, nines := range p.y.ticks() {
		start := p.at(p.x.from, nines)
		line("grid", start, p.at(p.x.to, nines))
		put(`<text x="%d" y="%d" text-anchor="end">%s</text>`, start.X-8, start.Y+4, short(nines))
	}
	put(`<text x="%d" y="%d" text-anchor="middle">Bytes stored for each byte of data</text>`, middle.X, size.Y-12)
	put(`<text transform="translate(20 %d) rotate(-90)" text-anchor="middle">Nines, for a stripe or a replicated block</text>`, middle.Y)
	for i, box := range p.labels {
		end, anchor, x := image.Pt(box.Min.X-2, box.Min.Y+lineHeight/2), "start", box.Min.X
		if box.Min.X < p.dots[i].X {
			end.X, anchor, x = box.Max.X+2, "end", box.Max.X
		}
		line("leader", p.dots[i], end)
		put(`<text class="label" x="%d" y="%d" text-anchor="%s">%s</text>`, x, end.Y+4, anchor, html.EscapeString(label(entries[i])))
	}
	for i, e := range entries {
		class := ""
		if e.Weaker {
			class = ` class="weaker"`
		}
		put(`<circle%s cx="%d" cy="%d" r="%d"><title>%s: %.2fx, %.2f nines</title></circle>`,
			class, p.dots[i].X, p.dots[i].Y, dotRadius, html.EscapeString(e.ID), e.Storage, e.Nines)
	}
	put("</svg>")
	return b.Bytes()
}
