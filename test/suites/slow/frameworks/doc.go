// Package frameworks tests the programs examples/gin, examples/echo and examples/fiber, which
// must answer alike, and docs/frameworks.md. What is particular to one of them, and all of
// examples/connect, is tested in its own folder.
package frameworks
