package doctor

import (
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestMain(m *testing.M) {
	testenv.Overlap(6)
	m.Run()
}
