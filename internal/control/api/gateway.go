package api

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"strings"
	"sync"

	gateway "github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/client"
	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/fault"
)

type registration func(context.Context, *gateway.ServeMux, *grpc.ClientConn) error

var useStrictQuery = sync.OnceFunc(func() { gateway.SetQueryParameterParser(&strictQuery{})(nil) })

// newGateway returns the REST routes. They call the gRPC server, so both have the same rules.
func newGateway(conn *grpc.ClientConn, callers *auth.Callers, services ...registration) (http.Handler, error) {
	useStrictQuery()
	marshaler := &gateway.JSONPb{MarshalOptions: protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}}
	mux := gateway.NewServeMux(
		gateway.WithMarshalerOption(gateway.MIMEWildcard, marshaler),
		gateway.WithDisablePathLengthFallback(),
		gateway.WithOutgoingHeaderMatcher(func(key string) (string, bool) { return key, key == cursorHeader }),
		gateway.WithForwardResponseOption(openStream),
		gateway.WithIncomingHeaderMatcher(passHeader),
		gateway.WithErrorHandler(writeError),
		gateway.WithStreamErrorHandler(streamError),
	)
	for _, register := range services {
		if err := register(context.Background(), mux, conn); err != nil {
			return nil, err
		}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		refuse := func(err error) {
			gateway.HTTPError(r.Context(), mux, marshaler, w, r, toStatus(r.Context(), err).Err())
		}
		// Checked here as well, so that a stranger's body is never parsed.
		if _, err := callers.Authenticate(r.Context(), r.Header.Get("Authorization")); err != nil {
			refuse(err)
			return
		}
		if err := readBody(w, r); err != nil {
			refuse(err)
			return
		}
		out := openOutlet(w, r)
		defer out.close()
		ctx := context.WithValue(r.Context(), writerKey{}, out)
		mux.ServeHTTP(out, r.WithContext(ctx))
		out.explainCut()
	}), nil
}

func passHeader(key string) (string, bool) {
	return key, strings.EqualFold(key, "traceparent") || strings.EqualFold(key, outletHeader)
}

func writeError(
	ctx context.Context, mux *gateway.ServeMux, marshaler gateway.Marshaler, w http.ResponseWriter, r *http.Request, err error,
) {
	setRetryAfter(w, err)
	gateway.DefaultHTTPErrorHandler(ctx, mux, marshaler, w, r, err)
}

func setRetryAfter(w http.ResponseWriter, err error) {
	if wait, ok := client.RetryAfter(err); ok {
		w.Header().Set("Retry-After", wholeSeconds(wait))
	}
}

// writerKey gives the handler of a stream's errors the response, which it is not passed.
type writerKey struct{}

func streamError(ctx context.Context, err error) *status.Status {
	if w, ok := ctx.Value(writerKey{}).(http.ResponseWriter); ok {
		setRetryAfter(w, err)
	}
	return status.Convert(err)
}

// openStream sends the headers of a stream that has been accepted, without waiting for its first message.
func openStream(ctx context.Context, w http.ResponseWriter, message proto.Message) error {
	md, _ := gateway.ServerMetadataFromContext(ctx)
	accepted := len(md.HeaderMD.Get(cursorHeader)) > 0
	if message != nil || !accepted {
		return nil
	}
	w.Header().Set("Content-Type", "application/json")
	return http.NewResponseController(w).Flush()
}

// readBody holds a body to the size limit, and drops the byte-order mark that Windows tools put first.
func readBody(w http.ResponseWriter, r *http.Request) error {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, MaxMessageBytes))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return fault.Invalid("request", "is larger than the limit of %d MiB", MaxMessageBytes>>20)
	}
	if err != nil {
		return fault.Invalid("request", "%v", err)
	}
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	r.Body = io.NopCloser(bytes.NewReader(body))
	return nil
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
