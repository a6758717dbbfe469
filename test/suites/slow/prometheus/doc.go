// Package prometheus has only tests. They read package metrics as Prometheus is
// served it, through an exporter that the library's own module must not require.
package prometheus
