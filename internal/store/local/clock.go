package local

import (
	"slices"
	"sort"
	"time"
)

// A clock has the cluster's time, and the work that the NameNode has put off.
type clock struct {
	now   time.Time // When the present call began, or when the running task fell due.
	lag   time.Duration
	tasks []task // In order of due time, and then of arrival.
}

// A task is work that the NameNode has put off.
type task struct {
	due time.Time
	run func()
}

func (c *clock) runNextTask() {
	t := c.tasks[0]
	c.tasks = c.tasks[1:]
	t.run()
}

// later has the NameNode do something after its lag.
func (c *clock) later(run func()) {
	due := c.now.Add(c.lag)
	i := sort.Search(len(c.tasks), func(i int) bool { return c.tasks[i].due.After(due) })
	c.tasks = slices.Insert(c.tasks, i, task{due, run})
}
