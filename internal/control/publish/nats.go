package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// NATS is the executor's "nats" setting.
type NATS struct {
	// URL is empty for a site with no NATS. It may list several servers, and hold a login.
	URL             string `yaml:"url"`
	CredentialsFile string `yaml:"credentials_file"`
	CAFile          string `yaml:"ca_file"`
	// Stream is made if it is not there, and is then left as its owner sets it.
	Stream string `yaml:"stream"`
}

// Delivery is the name of NATS's place in the log.
const Delivery = "nats"

// Run publishes to JetStream until ctx ends. Two at once do no harm: each sends an event only after the
// one before it was stored, and the stream drops repeats by their id.
func (n NATS) Run(ctx context.Context, s *store.Store, feed *events.Feed, log *slog.Logger) {
	loop.Loop{Name: "NATS", Every: 5 * time.Second}.Run(ctx, log, func(ctx context.Context) error {
		return n.connectAndDeliver(ctx, s, feed, log)
	})
}

func (n NATS) options() []nats.Option {
	options := []nats.Option{
		nats.Name("metalrun"),
		nats.RetryOnFailedConnect(true),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(500 * time.Millisecond),
		nats.ReconnectBufSize(-1),
	}
	if n.CredentialsFile != "" {
		options = append(options, nats.UserCredentials(n.CredentialsFile))
	}
	if n.CAFile != "" {
		options = append(options, nats.RootCAs(n.CAFile))
	}
	return options
}

// connectAndDeliver returns when ctx ends or the connection is closed.
func (n NATS) connectAndDeliver(ctx context.Context, s *store.Store, feed *events.Feed, log *slog.Logger) error {
	conn, err := nats.Connect(n.URL, n.options()...)
	if err != nil {
		// The library's text may repeat the URL, with its login.
		return errors.New("cannot use the nats settings; check url, credentials_file and ca_file")
	}
	defer conn.Close()
	stream, err := jetstream.New(conn)
	if err != nil {
		return err
	}
	// The library gives up for good on some refusals, such as a wrong login.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conn.SetClosedHandler(func(*nats.Conn) { cancel() })
	to := receiver{
		name:  Delivery,
		wants: func(store.Event) bool { return true },
		send:  func(ctx context.Context, event store.Event) error { return n.send(ctx, stream, event) },
	}
	to.deliver(ctx, s, feed, log)
	return conn.LastError()
}

func (n NATS) send(ctx context.Context, stream jetstream.JetStream, event store.Event) error {
	if !stream.Conn().IsConnected() {
		return errors.New("NATS cannot be reached")
	}
	const headerRoom = 1024
	body, err := encodeWithin(event, stream.Conn().MaxPayload()-headerRoom)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	message := &nats.Msg{
		Subject: Subject(event.Event),
		Header:  nats.Header{"Content-Type": {"application/cloudevents+json"}},
		Data:    body,
	}
	withID := jetstream.WithMsgID(idOf(event))
	_, err = stream.PublishMsg(ctx, message, withID)
	if !errors.Is(err, jetstream.ErrNoStreamResponse) {
		return err
	}

	_, err = stream.CreateStream(ctx, jetstream.StreamConfig{
		Name:       n.Stream,
		Subjects:   []string{"metalrun.>"},
		MaxAge:     7 * 24 * time.Hour,
		Duplicates: 10 * time.Minute,
	})
	if err != nil {
		return err
	}
	_, err = stream.PublishMsg(ctx, message, withID)
	return err
}

// encodeWithin leaves out the snapshot of an event that is too large, which must not stop all after it.
// The snapshot can be had from the API.
func encodeWithin(event store.Event, maxBytes int64) ([]byte, error) {
	body, err := encode(event)
	if err != nil {
		return nil, err
	}
	if int64(len(body)) <= maxBytes {
		return body, nil
	}
	event.Event = proto.CloneOf(event.Event)
	event.Snapshot = nil
	return encode(event)
}

var notInToken = regexp.MustCompile(`[^A-Za-z0-9_-]`)

// Subject is metalrun.DOMAIN.EVENT.ID. The id is always one token: it is percent-encoded, and "_" if there is none.
func Subject(event *v1.Event) string {
	id := notInToken.ReplaceAllStringFunc(event.GetResourceId(), func(char string) (escaped string) {
		for _, b := range []byte(char) {
			escaped += fmt.Sprintf("%%%02X", b)
		}
		return escaped
	})
	return "metalrun." + event.GetType() + "." + cmp.Or(id, "_")
}
