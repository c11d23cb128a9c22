package system_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	cloudevent "github.com/cloudevents/sdk-go/v2/event"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/harness"
)

func TestNATSGetsEveryEventOnceAndInOrder(t *testing.T) {
	s := newSite(t)
	addr := harness.FreeAddr(t)
	host, port, _ := net.SplitHostPort(addr)
	s.Config.NATS.URL = "nats://" + addr
	s.Config.RunRetention = time.Second
	s.APIServer().Ready()
	start := harness.Must(s.Events.ListEvents(s.Ctx, &v1.ListEventsRequest{PageSize: 1}))(t).GetEvents()[0].GetCursor()
	first := s.Executor().Ready()

	register := func(from, to int) {
		for i := from; i < to; i++ {
			fakeMachine(s, fmt.Sprint("m.", i), "0s")
		}
	}
	var want []string
	watching := make(chan struct{})
	events := s.WatchEvents(s.Ctx, "", start)
	go func() {
		defer close(watching)
		for event, err := range events {
			want = append(want, event.GetCursor())
			if err != nil || event.GetResourceId() == "last" {
				return
			}
		}
	}()

	// It starts with NATS down, which runs do not notice.
	register(0, 50)
	s.Succeeds(s.Start("m.0", ""))
	server := s.LaunchOther("/usr/sbin/nats-server", "-js", "-sd", s.TempDir(), "-a", host, "-p", port)
	conn := harness.Must(nats.Connect(s.Config.NATS.URL,
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.ReconnectWait(100*time.Millisecond)))(t)
	defer conn.Close()
	js := harness.Must(jetstream.New(conn))(t)
	var stream jetstream.Stream
	holding := func(count uint64) func() bool {
		return func() bool {
			ctx, cancel := context.WithTimeout(s.Ctx, time.Second)
			defer cancel()
			var err error
			stream, err = js.Stream(ctx, "METALRUN_EVENTS")
			return err == nil && stream.CachedInfo().State.Msgs >= count
		}
	}
	s.Until("the backlog drains", holding(50))

	// NATS restarts in the middle of a backlog, and a publisher that was frozen wakes beside its successor.
	thaw := first.Freeze()
	register(50, 600)
	s.Executor().Ready()
	s.Until("the successor publishes", holding(200))
	server.Shutdown()
	pin := &v1.AcceptPinRequest{Peer: "bmc:a.b *>", Identity: "sha256:" + strings.Repeat("0", 64)}
	harness.Must(s.Pins.AcceptPin(s.Ctx, pin))(t)
	s.Profile(&v1.BootProfile{ProfileId: "huge", Role: "r", UserData: strings.Repeat("#", 1<<20)})
	server.Relaunch()
	thaw()
	fakeMachine(s, "last", "0s")
	<-watching

	var got, subjects []string
	for seq := uint64(1); len(got) == 0 || got[len(got)-1] != want[len(want)-1]; seq++ {
		s.Until("NATS has the next", func() bool {
			if stream != nil && stream.CachedInfo().State.Msgs >= seq {
				return true
			}
			return holding(seq)()
		})
		message := harness.Must(stream.GetMsg(s.Ctx, seq))(t)
		var event cloudevent.Event
		s.OK(errors.Join(json.Unmarshal(message.Data, &event), event.Validate()))
		badSubject := strings.Count(message.Subject, ".") != 3 || strings.ContainsAny(message.Subject, "*> ")
		if message.Header.Get(jetstream.MsgIDHeader) != event.ID() || badSubject {
			t.Fatalf("%s has the id %s, and the header %v", message.Subject, event.ID(), message.Header)
		}
		got = append(got, harness.Parse[*v1.Event](t, "%s", event.Data()).GetCursor())
		subjects = append(subjects, message.Subject)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("NATS has %v\nand the log %v", got, want)
	}
	harness.Contains(t, strings.Join(subjects, " "),
		"metalrun.machine.registered.m%2E7 ", "metalrun.pin.accepted.bmc%3Aa%2Eb%20%2A%3E ", "metalrun.profile.saved.huge")
}
