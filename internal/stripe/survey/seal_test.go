package survey_test

import (
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Otherwise every sweep would look again at each file with older Clay parity, for ever.
func TestOlderClayParityStaysSealed(t *testing.T) {
	clay, _ := codes.Builtin("clay")
	asked := parity.Terms{CodeID: "clay", Code: codes.ForBlocks(clay, 128<<20).Spec()}
	older := asked
	older.Code.Unit = 2 << 20
	if !asked.Code.HasLargeUnits() || survey.SealTerms(asked, false) != survey.SealTerms(older, false) {
		t.Errorf("the seals of %+v and %+v differ", asked, older)
	}
}
