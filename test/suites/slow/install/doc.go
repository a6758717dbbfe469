// Package install has only tests. They check what a user gets from outside the
// checkout: that the commands install, that the README and the tutorial can be
// followed in a new module, and what each package brings with it.
package install
