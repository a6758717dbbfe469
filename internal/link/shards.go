package link

import "context"

// ShardsByMaster returns the shards of each master. Behind a wrapper, all count as one master's.
func (l *Link) ShardsByMaster(ctx context.Context) map[string][]uint8 {
	ctx, cancel := l.Bound(ctx)
	defer cancel()
	masters := map[string][]uint8{}
	for shard, key := range l.Samples {
		addr := ""
		if l.cluster != nil {
			if owner, err := l.cluster.MasterForKey(ctx, key); err == nil {
				addr = owner.Options().Addr
			}
		}
		masters[addr] = append(masters[addr], uint8(shard))
	}
	return masters
}
