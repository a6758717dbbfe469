package testenv

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
)

// QuickBuild is the GOFLAGS for a program that needs no race detector. It spares the
// compiler and the linker most of their work. With -trimpath the build cache knows a
// package wherever its files lie, so all such builds share one compilation of go-redis.
// .ci/run spells the same flags, to share it too.
const QuickBuild = `-trimpath -ldflags=-s -gcflags=all=-dwarf=false "-gcflags=github.com/...=-N -l -dwarf=false" ` +
	`"-gcflags=google.golang.org/...=-N -l -dwarf=false" "-gcflags=go.opentelemetry.io/...=-N -l -dwarf=false"`

// Build compiles commands into the directory bin. module is their module's directory in the clone.
// They get the race detector if the test has it.
func Build(bin, module string, commands ...string) error {
	info, _ := debug.ReadBuildInfo()
	race := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	cmd := exec.Command("go", append([]string{"build", fmt.Sprint("-race=", race), "-buildvcs=false", "-ldflags=-s", "-o", bin}, commands...)...)
	cmd.Dir = filepath.Join(Checkout(), module)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return nil
}
