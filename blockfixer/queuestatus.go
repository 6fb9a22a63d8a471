package blockfixer

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const maxActiveListed = 100

// QueueStatus counts files. Queued + Running + Done + Failed is always Total.
type QueueStatus struct {
	// Waiting files are within repair.grace, and are no part of the Total yet.
	Waiting int `json:"waiting"`
	Queued  int `json:"queued"`
	Running int `json:"running"`
	Done    int `json:"done"`   // Repaired, or found whole or deleted.
	Failed  int `json:"failed"` // To be tried again.
	Total   int `json:"total"`

	// IncidentLeft is the queued and running files that can be expected to be repaired. IncidentDone is
	// those done since that was last zero.
	IncidentLeft int `json:"incident_left"`
	IncidentDone int `json:"incident_done"`

	FilesRepaired  int   `json:"files_repaired"`
	BlocksRepaired int   `json:"blocks_repaired"`
	BytesRead      int64 `json:"bytes_read"`
	BytesCrossRack int64 `json:"bytes_cross_rack"`
	// Active is the running files, up to 100.
	Active []ActiveRepair `json:"active"`
	// BytesLeft is those of the lost blocks of queued and running files. SecondsLeft is how long they
	// will take at the recent rate. It is -1 until there is one, and while none is expected to be repaired.
	BytesLeft   int64 `json:"bytes_left"`
	SecondsLeft int   `json:"seconds_left"`
	// Unrecoverable and Failures are the failed files, up to 1,000 of each.
	Unrecoverable []string  `json:"unrecoverable"`
	Failures      []Failure `json:"failures"`
}

// add counts one try at a file. If an earlier try counted the file, only its blocks count.
func (s *QueueStatus) add(r *Repairs, again bool) {
	if !again {
		s.FilesRepaired += min(r.BlocksRepaired, 1)
	}
	s.BlocksRepaired += r.BlocksRepaired
	s.BytesRead += r.BytesRead
	s.BytesCrossRack += r.BytesCrossRack
}

// An ActiveRepair is a file that is being repaired.
type ActiveRepair struct {
	Path       string    `json:"path"`
	Margin     int       `json:"margin"`
	LostBlocks int       `json:"lost_blocks"`
	Started    time.Time `json:"started"`
}

// Status is the queue at one instant.
func (q *Queue) Status() QueueStatus {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, e := range q.entries {
		q.promote(e)
	}
	s := q.totals
	s.Unrecoverable, s.Failures, s.Active = []string{}, []Failure{}, []ActiveRepair{}
	for _, e := range q.entries {
		switch e.state {
		case waiting:
			s.Waiting++
		case queued:
			s.Queued++
			s.BytesLeft += e.health.lostBytes
		case running:
			s.Running++
			s.BytesLeft += e.health.lostBytes
			s.Active = append(s.Active, ActiveRepair{e.health.Path, e.health.Margin, e.health.LostData + e.health.LostParity, e.started})
		default:
			s.Failed++
		}
		if e.hopeful() {
			s.IncidentLeft++
		}
		if e.failures > 0 && len(e.health.LostRanges) > 0 {
			s.Unrecoverable = append(s.Unrecoverable, e.health.Path)
		} else if e.failures > 0 {
			s.Failures = append(s.Failures, Failure{e.health.Path, e.cause})
		}
	}
	slices.SortFunc(s.Active, func(a, b ActiveRepair) int { return cmp.Or(a.Margin-b.Margin, cmp.Compare(a.Path, b.Path)) })
	s.Active, s.SecondsLeft = s.Active[:min(len(s.Active), maxActiveListed)], q.pace.secondsFor(s.BytesLeft)
	if s.Queued+s.Running > 0 && (s.IncidentLeft == 0 || s.BytesLeft == 0) {
		s.SecondsLeft = -1
	}
	slices.Sort(s.Unrecoverable)
	slices.SortFunc(s.Failures, func(a, b Failure) int { return cmp.Compare(a.Path, b.Path) })
	s.Unrecoverable, s.Failures = s.Unrecoverable[:min(len(s.Unrecoverable), maxListed)], s.Failures[:min(len(s.Failures), maxListed)]
	return s
}

// noteEnd counts a file that is no longer due, and closes the incident after its last. It needs the lock.
func (q *Queue) noteEnd(done bool) {
	if done {
		q.totals.IncidentDone++
	}
	if q.totals.IncidentDone == 0 {
		return
	}
	for _, e := range q.entries {
		if e.hopeful() {
			return
		}
	}
	q.totals.IncidentDone = 0
}

// pace is how fast lost bytes come back, over the time in which some file is being repaired.
type pace struct {
	running int
	since   time.Time // Up to when busy is counted.
	busy    time.Duration
	bytes   int64
}

// paceMemory is about how far back the pace looks.
const paceMemory = 10 * time.Minute

func (p *pace) begin() {
	p.running++
	if p.running == 1 {
		p.since = time.Now()
	}
}

func (p *pace) end(rebuilt int64) {
	p.running--
	p.busy, p.since, p.bytes = p.busy+time.Since(p.since), time.Now(), p.bytes+rebuilt
	if p.busy > paceMemory {
		p.busy, p.bytes = p.busy/2, p.bytes/2
	}
}

func (p *pace) secondsFor(bytes int64) int {
	switch {
	case bytes == 0:
		return 0
	case p.bytes == 0:
		return -1
	}
	return int(math.Ceil(p.busy.Seconds() * float64(bytes) / float64(p.bytes)))
}
