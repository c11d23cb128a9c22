package api

import (
	"context"
	"strconv"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/metalrun/metalrun/internal/fault"
)

// cursorHeader tells a client that its stream is open, and where it starts.
const cursorHeader = "metalrun-cursor"

func announce(stream grpc.ServerStream, cursor string) error {
	return stream.SendHeader(metadata.Pairs(cursorHeader, cursor))
}

func parseSeq(cursor string) (int64, error) {
	seq, err := strconv.ParseUint(cursor, 10, 63)
	if err != nil {
		return 0, fault.Invalid("cursor", "is not one that this stream gave out")
	}
	return int64(seq), nil
}

// startOfWatch is the seq that a cursor stands for, or with none the end of the log.
func (a *API) startOfWatch(ctx context.Context, cursor string) (int64, error) {
	if cursor == "" {
		return a.Feed.Now(ctx)
	}
	seq, err := parseSeq(cursor)
	if err != nil {
		return 0, err
	}
	if err := a.Feed.CheckCursor(ctx, seq); err != nil {
		return 0, err
	}
	return seq, nil
}
