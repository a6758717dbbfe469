package redisurl

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// probeTime bounds the search for why a connection failed.
const probeTime = 2 * time.Second

// TLSError is a disagreement about TLS between a URL and a server.
type TLSError struct{ Cause, Mend string }

func (e *TLSError) Error() string { return e.Cause + ". " + e.Mend }

// CheckTLS tells whether TLS is why the server at addr gave no answer to a client
// with config, which is nil for none. It returns nil if it is not, or nothing shows.
//
// To such a client, TLS on one side only is a closed connection or a timeout. So
// this asks the server both ways, with a PING and no password.
func CheckTLS(ctx context.Context, addr string, config *tls.Config) *TLSError {
	if config == nil || config.RootCAs == nil {
		_, _ = x509.SystemCertPool() // on a starved machine, the first load would use up probeTime
	}
	var probes sync.WaitGroup
	defer probes.Wait()
	ctx, cancel := context.WithTimeout(ctx, probeTime)
	defer cancel()

	var plain bool
	probes.Go(func() {
		if plain = probe(ctx, new(net.Dialer).DialContext, addr) == nil; plain {
			cancel() // Redis takes a handshake for the start of a command, and waits
		}
	})
	err := probe(ctx, (&tls.Dialer{Config: config}).DialContext, addr)
	unverified, isUnverified := errors.AsType[*tls.CertificateVerificationError](err)
	op, _ := errors.AsType[*net.OpError](err)
	alert := op != nil && op.Op == "remote error"
	if err != nil && !isUnverified && !alert {
		if probes.Wait(); plain && config != nil {
			return &TLSError{"the server does not speak TLS on this port", "Write redis:// for rediss://, or name the server's tls-port."}
		}
		return nil
	}
	switch {
	case config == nil:
		return &TLSError{"the server speaks TLS on this port", "Write rediss:// for redis://, or likewise rediss+cluster:// or rediss+sentinel://."}
	case isUnverified:
		return explainCertificate(unverified.Err, config)
	case alert && len(config.Certificates) == 0:
		return &TLSError{fmt.Sprintf("the server ended the handshake, as it does when it wants a client certificate (%v)", op.Err),
			"Add cert_file=PATH&key_file=PATH to the URL's options."}
	case alert:
		return &TLSError{fmt.Sprintf("the server refused the client certificate (%v)", op.Err),
			"Give cert_file a valid one that the server's tls-ca-cert-file trusts."}
	}
	return nil
}

func explainCertificate(err error, config *tls.Config) *TLSError {
	if _, ok := errors.AsType[x509.HostnameError](err); ok {
		return &TLSError{fmt.Sprintf("the server's certificate is for another name (%v)", err),
			"Put a name from the certificate in the URL, or issue one that lists this host as a subject alternative name."}
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return &TLSError{fmt.Sprintf("the server's certificate is out of date (%v)", err), "Renew it, or set this machine's clock."}
	}
	if config.RootCAs != nil {
		return &TLSError{fmt.Sprintf("nothing in ca_file vouches for the server's certificate (%v)", err),
			"Put its authority's certificate in that file, whole, or the server's own if it is self-signed."}
	}
	return &TLSError{fmt.Sprintf("the server's certificate is self-signed, or from an authority that this machine does not trust (%v)", err),
		"Add ca_file=PATH to the URL's options, with that certificate or its authority's."}
}

// pong leaves out ERR, with which some TLS proxies turn plain clients away.
var pong = regexp.MustCompile(`^(\+PONG|-NOAUTH|-NOPERM|-DENIED|-LOADING|-MASTERDOWN|-BUSY)`)

// probe returns nil if Redis answers on a connection from dial.
func probe(ctx context.Context, dial Dialer, addr string) error {
	conn, err := dial(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	// Under TLS 1.3 a refusal comes after the handshake, and only a read shows it.
	_, writeErr := io.WriteString(conn, "*1\r\n$4\r\nPING\r\n")
	line, err := bufio.NewReader(conn).ReadSlice('\n')
	if err == nil && !pong.Match(line) {
		err = errors.New("the answer is not Redis's")
	}
	return cmp.Or(err, writeErr)
}

// ping looks for a fault of TLS if there is no answer, even once ctx is past its
// deadline. go-redis would go on with handshakes for minutes, so a wait that
// outlasts the first is cut short if every host has such a fault.
func (t *target) ping(ctx context.Context, client redis.UniversalClient) error {
	const firstDial = 5 * time.Second
	waiting, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	defer time.AfterFunc(firstDial, func() {
		if faults := t.checkTLS(waiting); len(faults) > 0 && !slices.Contains(faults, nil) {
			giveUp(faults[0])
		}
	}).Stop()

	err := client.Ping(waiting).Err()
	if _, answered := errors.AsType[redis.Error](err); err == nil || answered || errors.Is(ctx.Err(), context.Canceled) {
		return err
	}
	fault, found := errors.AsType[*TLSError](context.Cause(waiting))
	if !found {
		fault = cmp.Or(t.checkTLS(context.WithoutCancel(ctx))...)
	}
	if fault != nil {
		return fault
	}
	return err
}

// checkTLS returns what [CheckTLS] finds on the URL's hosts, in their order.
func (t *target) checkTLS(ctx context.Context) []*TLSError {
	found := make([]*TLSError, len(t.hosts))
	var wg sync.WaitGroup
	for i, host := range t.hosts {
		wg.Go(func() { found[i] = CheckTLS(ctx, host, t.tls) })
	}
	wg.Wait()
	return found
}
