package main

import (
	"embed"
	"errors"
	"io/fs"
	"os"
)

//go:embed config
var demoConfig embed.FS

// unpackDemoConfig copies the demo's chain, users and groups to a temporary
// directory, so that the portal runs from anywhere. The caller removes it.
func unpackDemoConfig() (string, error) {
	files, err := fs.Sub(demoConfig, "config")
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp("", "rollcall-portal-")
	if err != nil {
		return "", err
	}
	if err := os.CopyFS(dir, files); err != nil {
		return "", errors.Join(err, os.RemoveAll(dir))
	}
	return dir, nil
}
