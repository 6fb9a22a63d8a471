package config

import (
	"strings"
	"testing"
	"time"
)

func TestFilesAgeThroughCodes(t *testing.T) {
	p := mustParse(t, `policies: [{paths: [/a], code: xor, replication: 3, min_age: 1d,
  later: [{min_age: 1w, code: RS, parity_replication: 2}, {min_age: 30d, code: qcfmsr}]}]`).Policies[0]
	for days, want := range map[time.Duration]Stage{
		0: {0, "xor", 3, 2, nil}, 6: {0, "xor", 3, 2, nil}, 7: {0, "rs", 1, 2, nil}, 400: {0, "qcfmsr", 1, 1, nil},
	} {
		at := p.At(days * 24 * time.Hour)
		if got := (Stage{0, at.CodeID, at.Replication, at.ParityReplication, nil}); got != want || at.Code.Spec().Family != want.CodeID {
			t.Errorf("after %d days: got %+v, want %+v", days, got, want)
		}
	}
}

func TestWeakCodesAndBadStagesAreRefused(t *testing.T) {
	for fields, want := range map[string]string{
		"code: tornado":                                    "accept_weaker",
		"code: xor, replication: 1":                        "accept_weaker",
		"code: xor, replication: 1, parity_replication: 1": "survives only 1",
		"later: [{min_age: 2d, code: turbo}]":              "later[0].code",
		"later: [{min_age: 1h, code: xor}]":                "young to old",
		"later: [{min_age: 2d, code: sr}]":                 "later[0].code",
		"later: [{code: xor}]":                             "min_age",
		"code: tornado, accept_weaker: true":               "",
		"code: tornado, trial: true":                       "",
		"code: tornado, replication: 2":                    "",
	} {
		_, err := Parse("c.yaml", []byte("policies: [{paths: [/a], "+fields+"}]"))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", fields, err, want)
		}
	}
}
