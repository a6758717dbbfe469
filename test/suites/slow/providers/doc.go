// Package providers tests package openid against two real providers, Dex and Ory Hydra. Each is
// built from a module in testdata. Hydra's tests need the build tag hydra; .ci/hydra runs them.
package providers
