// Command driver runs package app on its standard input and output.
package main

import (
	"log"
	"os"

	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

func main() {
	if err := app.Serve(os.Stdin, os.Stdout, os.Stderr); err != nil {
		log.Fatal(err)
	}
}
