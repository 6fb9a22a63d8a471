package compare

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// shownLosses is the most lost blocks that the text has a column for.
const shownLosses = 10

// WriteText prints the entries as tables for people.
func WriteText(w io.Writer, entries []Entry, m Model) {
	table(w, "Cost. Reads are the blocks read to repair a data block, any block, or a node's blocks.",
		"ID\tBLOCKS\tSTORED\tREADS: DATA\tANY\tNODE\tNEEDS: NODES\tRACKS", entries, costRow)
	if slices.ContainsFunc(entries, func(e Entry) bool { return e.RacksNeeded == 0 }) {
		fmt.Fprintln(w, "A ? is left out, because the code has too many layouts to try.")
	}

	fmt.Fprintln(w)
	table(w, fmt.Sprintf("Safety of one stripe, or of one replicated block. A node is up %v of the time, lasts\n"+
		"%.3g years, and is repaired in %v for each block read per block rebuilt.",
		m.NodeAvailability, float64(m.NodeMTTF)/float64(Year), m.RepairTime),
		"ID\tSURVIVES: BLOCKS\tNODES\tWEAKER THAN 3 REPLICAS\tAVAILABILITY\tNINES\tYEARS TO LOSS", entries, safetyRow)

	fmt.Fprintln(w)
	header := "ID"
	for j := range shownLosses {
		header += "\t" + strconv.Itoa(j+1)
	}
	table(w, "Percent of losses that decode, by the number of blocks lost.", header, entries, decodingRow)
	if slices.ContainsFunc(entries, func(e Entry) bool { return len(e.Uncounted) > 0 }) {
		fmt.Fprintln(w, "A ? has too many patterns to try. They are taken to fail, so a figure with >= is a lower bound.")
	}

	timed := slices.DeleteFunc(slices.Clone(entries), func(e Entry) bool { return e.Speed == nil })
	if len(timed) > 0 {
		fmt.Fprintln(w)
		table(w, "Speed on one core, in memory: data encoded, and one data block rebuilt.",
			"ID\tENCODE MB/S\tTO RS\tREPAIR MB/S\tTO RS", timed, speedRow)
	}
}

func table(w io.Writer, title, header string, entries []Entry, row func(Entry) string) {
	fmt.Fprintln(w, title)
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(t, header)
	for _, e := range entries {
		fmt.Fprintf(t, "%s\t%s\n", e.ID, row(e))
	}
	_ = t.Flush() // The caller's writer keeps its error.
}

func costRow(e Entry) string {
	blocks := strconv.Itoa(e.Data)
	if e.Parity > 0 {
		blocks += "+" + strconv.Itoa(e.Parity)
	}
	if e.Replication > 1 {
		blocks += " x" + strconv.Itoa(e.Replication)
	}
	return fmt.Sprintf("%s\t%.2fx\t%s\t%s\t%s\t%s\t%s", blocks, e.Storage,
		short(e.Reads.Data), short(e.Reads.Any), short(e.Reads.Node), known(e.NodesNeeded), known(e.RacksNeeded))
}

func known(n int) string {
	if n == 0 {
		return "?"
	}
	return strconv.Itoa(n)
}

func short(x float64) string { return strconv.FormatFloat(math.Round(x*100)/100, 'f', -1, 64) }

func safetyRow(e Entry) string {
	weaker, bound := "no", ""
	if e.Weaker {
		weaker = "yes"
	}
	if e.bounded() {
		bound = ">="
	}
	// Two digits after the nines, for as long as a float64 has them.
	availability := fmt.Sprintf("%.*f", int(e.Nines)+2, e.Availability)
	switch {
	case e.Nines > 300:
		availability = fmt.Sprintf("1-1e-%d", int(e.Nines))
	case e.Nines > 12:
		availability = fmt.Sprintf("1-%.1e", e.Unavailability)
	}
	return fmt.Sprintf("%d\t%d\t%s\t%s%s\t%s%.2f\t%s%.1e", e.AlwaysSurvives, e.Nodes.AlwaysSurvives, weaker,
		bound, availability, bound, e.Nines, bound, e.YearsToLoss)
}

// decodingRow keeps 100 for all and 0 for none, whatever the rounding.
func decodingRow(e Entry) string {
	var cells []string
	for j := 1; j <= shownLosses; j++ {
		switch {
		case j > e.things():
			cells = append(cells, "-")
		case slices.Contains(e.Uncounted, j):
			cells = append(cells, "?")
		case e.Failing[j].Sign() == 0:
			cells = append(cells, "100")
		case e.surviving[j].Sign() == 0:
			cells = append(cells, "0")
		default:
			cells = append(cells, fmt.Sprintf("%.2f", min(max(100*e.Decoding[j], 0.01), 99.99)))
		}
	}
	return strings.Join(cells, "\t")
}

func speedRow(e Entry) string {
	s := e.Speed
	return fmt.Sprintf("%.0f\t%.2fx\t%.0f\t%.2fx", s.Encode/1e6, s.EncodeRatio, s.Repair/1e6, s.RepairRatio)
}
