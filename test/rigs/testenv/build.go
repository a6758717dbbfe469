package testenv

// QuickBuild is the GOFLAGS for a program that needs no race detector. It spares the
// compiler and the linker most of their work. With -trimpath the build cache knows a
// package wherever its files lie, so all such builds share one compilation of go-redis.
// .ci/run spells the same flags, to share it too.
const QuickBuild = `-trimpath -ldflags=-s -gcflags=all=-dwarf=false "-gcflags=github.com/...=-N -l -dwarf=false"`
