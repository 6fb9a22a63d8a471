package plan

import (
	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

// UnreadableAttr is how a user forbids even the superuser to read a file. The call that we read
// with does not enforce it.
const UnreadableAttr = "security.hdfs.unreadable.by.superuser"

// A Kind is a reason without its figures. Scripts see these names.
type Kind string

// The kinds.
const (
	ProtectedElsewhere Kind = "protected_elsewhere"
	KeepsReplicas      Kind = "keeps_replicas"
	InSnapshot         Kind = "in_snapshot"
	InTrash            Kind = "in_trash"
	Open               Kind = "open"
	Striped            Kind = "native_erasure_coding"
	Empty              Kind = "empty"
	FewBlocks          Kind = "min_blocks"
	Young              Kind = "min_age"
	InUse              Kind = "min_idle"
	HugeBlocks         Kind = "huge_blocks"
	Unreadable         Kind = "unreadable_blocks"
	OwnerForbids       Kind = "owner_forbids"
	NoSaving           Kind = "no_saving"
	OverDailyCap       Kind = "over_daily_cap"
	DailyCapSpent      Kind = "daily_cap_spent"
	Weaker             Kind = "weaker"
	OffDisk            Kind = "storage_policy"
	Silent             Kind = "silent_node"
	Paused             Kind = "paused"
	TooSmall           Kind = "cluster_too_small"
	Pinned             Kind = "pinned_by_snapshot"
	SharesOldStripe    Kind = "entangled_with_snapshot"
	OwnerUnraided      Kind = "owner_unraided"
	OwnerRaised        Kind = "owner_raised"
	Unraided           Kind = "unraided"
	OnlyTrial          Kind = "trial"
	NoPolicy           Kind = "no_policy"
	NotRaided          Kind = "not_raided"
	Damaged            Kind = "damaged"
	Unmendable         Kind = "unmendable"
	Futile             Kind = "futile_moves"
	Changed            Kind = "changed"
	Starved            Kind = "starved"
	StarvedButCovered  Kind = "starved_but_covered"
	StillArriving      Kind = "replicas_arriving"
	DropPutOff         Kind = "deletions_put_off"
	OthersPutOff       Kind = "thinning_awaits_deletions"
	Uncompared         Kind = "copy_not_compared"
	Unguarded          Kind = "no_guard"
	AwaitsRoll         Kind = "awaits_roll"
	StillRelied        Kind = "bundle_still_needed"
	Deleted            Kind = "deleted"
	Interrupted        Kind = "interrupted"
)

const (
	ownerRaised = "its replication was raised"
	putOff      = "which after a failover takes a full block report from each DataNode; see hdfs dfsadmin -triggerBlockReport, " +
		"and after a restart dfs.namenode.startup.delay.block.deletion.sec"
)

var words = map[Kind]string{
	ProtectedElsewhere: "the program that wrote it protects it",
	KeepsReplicas:      "the program that wrote it relies on its replicas",
	InSnapshot:         "it is in a snapshot, which cannot be changed",
	InTrash:            "it is in the trash",
	Open:               "it is open for writing",
	Striped:            "it uses HDFS's own erasure coding",
	Empty:              "it is empty",
	FewBlocks:          "it has %d of the %d blocks that min_blocks asks for",
	Young:              "it was modified %v ago, and min_age is %v",
	InUse:              "it was read %v ago, and min_idle is %v",
	HugeBlocks:         "it has blocks of over %d GiB",
	Unreadable:         "%d of its %d blocks cannot be read",
	OwnerForbids:       "its owner forbids the superuser to read it (" + UnreadableAttr + ")",
	NoSaving:           "it would not shrink: %.2fx with %s, against %dx with replicas",
	OverDailyCap:       "it is larger than raid.max_bytes_per_day; raise that, or use raidshell raid",
	DailyCapSpent:      "converting it today would exceed raid.max_bytes_per_day",
	Weaker:             "%s; accept_weaker: true in its policy accepts that",
	OffDisk:            "its storage policy, %s, does not keep it on the DataNodes' disks",
	Silent:             "DataNode %s is silent; thinning waits until it is back or declared dead",
	Paused:             "%s",
	TooSmall:           "%v",
	Pinned:             "a snapshot would keep its replicas, and the cluster has under %d%% free for parity beside them; delete old snapshots, or use raidshell raid",
	SharesOldStripe:    "other blocks rely on its replicas, through a stripe that it was in: %s",
	OwnerUnraided:      ownerRaised + ", which unraids it",
	OwnerRaised:        ownerRaised + ", so it keeps both its replicas and its parity until raidshell raid or unraid",
	Unraided:           "it was unraided, and stays so until raidshell raid",
	OnlyTrial:          "its policy is only a trial",
	NoPolicy:           "no policy covers it",
	NotRaided:          "it is not raided, but the policy %s may raid it; exclude it there to prevent that",
	Damaged:            "it has lost blocks, and must be repaired first",
	Unmendable:         "its spread is poor, and cannot be mended: %v",
	Futile:             "%s",
	Changed:            ErrChanged.Error(),
	Starved:            health.Starved,
	StarvedButCovered:  health.Starved + ", and its parity covers it meanwhile",
	StillArriving:      "its replicas are still arriving",
	DropPutOff:         "it waits for the NameNode to drop its surplus replicas, " + putOff,
	OthersPutOff:       "thinning waits for the NameNode to drop the surplus replicas of other files, " + putOff,
	Uncompared:         "it may be a copy of a raided file, and cannot be compared yet: %v",
	Unguarded:          "it cannot be bundled: %s",
	AwaitsRoll:         "its bundle is left as it is until the next roll of its guard; raidshell purge rolls now",
	StillRelied:        "it is broken, but it and its guard stay, since %s has no other protection yet",
	Deleted:            "it was deleted",
	Interrupted:        "the work on it was interrupted",
}

// A Reason is why a file is left as it is for now. The zero value is none.
type Reason struct {
	Kind    Kind
	Figures []any // For the kind's words.
}

// Because returns a reason of the given kind.
func Because(kind Kind, figures ...any) Reason { return Reason{kind, figures} }

func (r Reason) Error() string { return fmt.Sprintf(words[r.Kind], r.Figures...) }

// Skipped is the outcome for a file that is left for this reason.
func (r Reason) Skipped(path string) outcome.Outcome {
	return outcome.Outcome{Path: path, Result: outcome.Skipped, Reason: r.Error(), Kind: string(r.Kind)}
}

// none is the reason that says to go ahead.
var none Reason
