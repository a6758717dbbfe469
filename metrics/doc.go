// Package metrics reports a registry and its listeners to OpenTelemetry:
// operations by outcome and latency, ends by reason, logout lag, retries,
// dropped logouts, and the backlog.
//
// No label holds a user ID, a conversation ID or any other stored text, so the
// number of series does not grow with use. A figure that could not be read is
// left out, never reported as zero.
//
// docs/metrics.md lists the instruments and the alerts worth having.
package metrics
