// Package recipes has only tests. They check that every Go block of the manual stands in a
// compiled file, and they hold and run the blocks that are part of no example program.
// They also check docker-compose.yml.
package recipes
