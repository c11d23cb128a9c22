package api

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/metalrun/metalrun/internal/fault"
)

// outletHeader carries an outlet's id from the HTTP handler to the interceptor, over gRPC and through the gateway.
const outletHeader = "Metalrun-Outlet"

// pieceBytes is all that a stream which is cut off still holds.
const pieceBytes = 16 << 10

var errStalled = &fault.Error{
	Kind:       fault.ResourceExhausted,
	RetryAfter: time.Second,
	Message:    "this stream was not read, and others of its tenant needed the room; call again with the last cursor that it delivered",
}

// openOutlets has those of the requests under way, by id. An id cannot be guessed.
var openOutlets sync.Map

// outlet is the response to one request. Once watched, it tells when a message has left, and a write that
// waits for the client can be given up. gRPC and the gateway allow neither.
type outlet struct {
	http.ResponseWriter
	id string

	watched atomic.Bool
	// endStream is set before watched.
	endStream context.CancelCauseFunc
	// writingSince is nil between writes.
	writingSince atomic.Pointer[time.Time]
	flushed      chan struct{}
	cutOnce      sync.Once
	cut, closed  chan struct{}

	// The rest belongs to the goroutine of the HTTP handler.
	writing            sync.WaitGroup
	unflushed, midLine bool
}

// openOutlet names a new outlet in a request, whatever its client has put there.
func openOutlet(w http.ResponseWriter, r *http.Request) *outlet {
	o := &outlet{
		ResponseWriter: w,
		id:             rand.Text(),
		flushed:        make(chan struct{}, 1),
		cut:            make(chan struct{}),
		closed:         make(chan struct{}),
	}
	openOutlets.Store(o.id, o)
	r.Header.Set(outletHeader, o.id)
	return o
}

// serveGRPC gives a gRPC call an outlet.
func serveGRPC(server http.Handler, w http.ResponseWriter, r *http.Request) {
	out := openOutlet(w, r)
	defer out.close()
	server.ServeHTTP(out, r)
}

// outletOf returns nil if the call has none, or its request is over.
func outletOf(ctx context.Context) *outlet {
	found, _ := openOutlets.Load(header(ctx, outletHeader))
	o, _ := found.(*outlet)
	return o
}

func (o *outlet) close() {
	o.writing.Wait()
	openOutlets.Delete(o.id)
	close(o.closed)
}

func (o *outlet) watch(endStream context.CancelCauseFunc) {
	o.endStream = endStream
	o.watched.Store(true)
}

// StalledFor is how long the client has left a write unfinished.
func (o *outlet) StalledFor() time.Duration {
	if since := o.writingSince.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// Cut ends the stream. Its client gets the error when it reads again.
func (o *outlet) Cut() {
	o.cutOnce.Do(func() {
		o.endStream(errStalled)
		close(o.cut)
	})
}

func (o *outlet) isCut() bool {
	select {
	case <-o.cut:
		return true
	default:
		return false
	}
}

// awaitMessage returns once the message that was last sent is no longer in memory.
func (o *outlet) awaitMessage() error {
	select {
	case <-o.flushed:
		return nil
	case <-o.cut:
		return errStalled
	case <-o.closed:
		return context.Canceled
	}
}

// Header waits for a write that was given up, which may still read the trailers.
func (o *outlet) Header() http.Header {
	o.writing.Wait()
	return o.ResponseWriter.Header()
}

func (o *outlet) Write(data []byte) (int, error) {
	if !o.watched.Load() {
		return o.ResponseWriter.Write(data)
	}
	o.unflushed = true
	for piece := range slices.Chunk(data, pieceBytes) {
		// A copy, so that a write which never ends does not keep the whole message.
		copied := slices.Clone(piece)
		err := o.unlessCut(func() error {
			o.midLine = copied[len(copied)-1] != '\n'
			_, err := o.ResponseWriter.Write(copied)
			return err
		})
		if err != nil {
			return 0, err
		}
	}
	return len(data), nil
}

// Flush follows each message, and the headers.
func (o *outlet) Flush() {
	flush := http.NewResponseController(o.ResponseWriter).Flush
	// A failure shows as the end of the request.
	if !o.watched.Load() {
		_ = flush()
		return
	}
	_ = o.unlessCut(flush)
	if o.unflushed {
		o.unflushed = false
		select {
		case o.flushed <- struct{}{}:
		default:
		}
	}
}

// unlessCut waits for a write, or leaves it to go on alone.
func (o *outlet) unlessCut(write func() error) error {
	if o.isCut() {
		return errStalled
	}
	o.writingSince.Store(new(time.Now()))
	defer o.writingSince.Store(nil)
	written := make(chan error, 1)
	o.writing.Go(func() { written <- write() })
	select {
	case err := <-written:
		return err
	case <-o.cut:
		return errStalled
	}
}

// explainCut ends a REST stream that was cut off with an error on a line of its own, as the gateway would.
func (o *outlet) explainCut() {
	if !o.isCut() {
		return
	}
	o.writing.Wait()
	status, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(faultStatus(errStalled).Proto())
	if err != nil {
		return
	}
	if o.midLine {
		fmt.Fprintln(o.ResponseWriter)
	}
	fmt.Fprintf(o.ResponseWriter, "{\"error\":%s}\n", status)
}
