package main

import (
	"testing"

	"github.com/hdfsraid/hdfsraid/cmd/internal/clitest"
)

func TestTranscripts(t *testing.T) { clitest.Run(t, "raidnode", program) }
