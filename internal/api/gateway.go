package api

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"

	gateway "github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/internal/auth"
)

type registration func(context.Context, *gateway.ServeMux, *grpc.ClientConn) error

// newGateway returns the REST routes. They call the gRPC server, so both have the same rules.
func newGateway(conn *grpc.ClientConn, tokens *auth.Tokens, services ...registration) (http.Handler, error) {
	json := &strictJSON{gateway.JSONPb{MarshalOptions: protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}}}
	mux := gateway.NewServeMux(
		gateway.WithMarshalerOption(gateway.MIMEWildcard, json),
		gateway.WithDisablePathLengthFallback(),
		gateway.WithOutgoingHeaderMatcher(func(key string) (string, bool) { return key, key == cursorHeader }),
		gateway.WithForwardResponseOption(openStream),
	)
	for _, register := range services {
		if err := register(context.Background(), mux, conn); err != nil {
			return nil, err
		}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Checked here as well, so that a stranger's body is never parsed.
		if _, err := tokens.Authenticate(r.Header.Get("Authorization")); err != nil {
			w.Header().Set("WWW-Authenticate", "Bearer")
			gateway.HTTPError(r.Context(), mux, json, w, r, toStatus(r.Context(), err).Err())
			return
		}
		r.Body = http.MaxBytesReader(w, r.Body, MaxMessageBytes)
		mux.ServeHTTP(w, r)
	}), nil
}

// openStream sends the headers of a stream that has been accepted, without waiting for its first message.
func openStream(ctx context.Context, w http.ResponseWriter, message proto.Message) error {
	if md, _ := gateway.ServerMetadataFromContext(ctx); message != nil || len(md.HeaderMD.Get(cursorHeader)) == 0 {
		return nil
	}
	w.Header().Set("Content-Type", "application/json")
	return http.NewResponseController(w).Flush()
}

// strictJSON reads a body whole, so that text after the JSON is an error and is not ignored.
type strictJSON struct{ gateway.JSONPb }

func (j *strictJSON) NewDecoder(r io.Reader) gateway.Decoder {
	return gateway.DecoderFunc(func(into any) error {
		body, err := io.ReadAll(r)
		if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
			return fmt.Errorf("the request is larger than the limit of %d MiB", MaxMessageBytes>>20)
		}
		if body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff"))); err != nil || len(body) == 0 {
			return cmp.Or(err, io.EOF)
		}
		if message, ok := into.(proto.Message); ok {
			return protojson.Unmarshal(body, message)
		}
		return j.Unmarshal(body, into)
	})
}

// dialInMemory connects to a server without a socket.
func dialInMemory(server *grpc.Server) (*grpc.ClientConn, error) {
	listener := bufconn.Listen(256 << 10)
	go func() { _ = server.Serve(listener) }() // ends at Stop
	return grpc.NewClient("passthrough:///rest",
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32), grpc.ForceCodecV2(gatewayCodec())),
	)
}
