// Command driver is one app instance, which a test steers through its standard
// input; see package protocol. The same source builds against the release.
package main

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"log"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

func main() {
	if err := serve(gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)); !errors.Is(err, io.EOF) {
		log.Fatal(err)
	}
}

func serve(in *gob.Decoder, out *gob.Encoder) error {
	var cfg protocol.Config
	if err := in.Decode(&cfg); err != nil {
		return err
	}
	reg, err := open(cfg)
	if err != nil {
		return err
	}
	d := &driver{reg: reg, watches: map[registry.ID]watch{}}
	for {
		var request protocol.Request
		if err := in.Decode(&request); err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(context.Background(), cfg.Patience)
		reply, err := d.call(ctx, request)
		cancel()
		reply.Failure = failureOf(err)
		reply.Reason, _ = registry.EndReason(err)
		if err := out.Encode(reply); err != nil {
			return err
		}
	}
}

func open(cfg protocol.Config) (*registry.Registry, error) {
	settings := registry.Config{Prefix: cfg.Prefix, MaxPerUser: cfg.MaxPerUser, OnLimit: cfg.OnLimit, OpTimeout: cfg.Patience}
	if cfg.Secret != nil {
		secret, err := codec.NewSecret(cfg.Secret)
		if err != nil {
			return nil, err
		}
		if settings.KeyRing, err = codec.NewKeyRing(codec.Key{ID: "1", Secret: secret}); err != nil {
			return nil, err
		}
	}
	return registry.New(redis.NewUniversalClient(&redis.UniversalOptions{Addrs: cfg.Addrs, IsClusterMode: cfg.Cluster}), settings)
}
