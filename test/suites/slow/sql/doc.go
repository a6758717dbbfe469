// Package sql has only tests. They run the recipes of docs/history.md against PostgreSQL and a collector of logs.
package sql
