package grpcsession

import (
	"context"
	"net"
	"strings"

	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/rollcall/rollcall/registry"
)

func peerDevice(ctx context.Context) registry.Device {
	d := registry.Device{UserAgent: strings.Join(metadata.ValueFromIncomingContext(ctx, "user-agent"), " ")}
	if p, ok := peer.FromContext(ctx); ok {
		if address, ok := p.Addr.(*net.TCPAddr); ok {
			d.Address = address.IP.String()
		}
	}
	return d
}
