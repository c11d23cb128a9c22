package api_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	cloudevent "github.com/cloudevents/sdk-go/v2/event"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"google.golang.org/grpc/metadata"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func TestEventsSayWhoChangedWhat(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.register(`{"machine_id": "m", "labels": {"same": "1", "gone": "1"}}`)
	operator := e.as(e.newToken("operator", "").GetSecret())
	operator.rest(200, "PATCH", "/v1/machines/m", `{"labels": {"same": "1", "new": "1"}, "spec": {"image": "i"}}`)
	for _, password := range []string{"first", "second"} {
		e.rest(200, "POST", "/v1/credentials", `{"credential_id": "c", "username": "u", "password": "`+password+`"}`)
	}
	const traceID = "0123456789abcdef0123456789abcdef"
	traced := metadata.AppendToOutgoingContext(operator.ctx, "traceparent", "00-"+traceID+"-0123456789abcdef-01")
	run := must(e.runs.StartRun(traced, &v1.StartRunRequest{RequestId: "r", MachineId: "m", Type: "RMA"}))(t)
	e.finish(run, v1.Run_SUCCEEDED)

	latest := func(kind string) *v1.Event {
		return must(e.events.ListEvents(e.ctx, &v1.ListEventsRequest{Filter: "type=" + kind}))(t).GetEvents()[0]
	}
	for kind, want := range map[string]string{
		"machine.updated":  "token:operator [labels.gone labels.new spec.image]",
		"credential.saved": "admin [password]",
		"token.created":    "admin []",
		"run.created":      "token:operator []",
		"run.succeeded":    "executor [phase steps current_step finished_at]",
	} {
		event := latest(kind)
		wantEqual(t, fmt.Sprint(event.GetActor(), " ", event.GetChangedFields()), want)
		if event.GetSnapshot() == nil || len(event.GetTraceparent()) != 55 {
			t.Errorf("it has no snapshot or no traceparent: %v", event)
		}
	}
	wantText(t, latest("run.succeeded").GetTraceparent(), traceID)
	wantText(t, latest("machine.phase_changed").GetTraceparent(), traceID)
}

func TestWebhooks(t *testing.T) {
	e := newEnv(t)
	for range 3 {
		e.startExecutor()
	}
	const secret = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3"
	verifier := must(standardwebhooks.NewWebhook(secret))(t)
	deliveries := make(chan string, 100)
	var calls atomic.Int32
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.URL.Path == "/dead" {
			<-r.Context().Done()
			return
		}
		var event cloudevent.Event
		err := errors.Join(verifier.Verify(body, r.Header), json.Unmarshal(body, &event), event.Validate())
		if err != nil || event.ID() != r.Header.Get("Webhook-Id") {
			t.Errorf("%v: %s", err, body)
		}
		delivered := parse[*v1.Event](t, string(event.Data()))
		deliveries <- event.ID() + " " + event.Type() + " " + delivered.GetMachineId()
		if calls.Add(1) <= 2 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}))
	defer receiver.Close()
	defer receiver.CloseClientConnections()
	for _, id := range []string{"dead", "live"} {
		const webhook = `{"webhook_id": %q, "url": "%s/%[1]s", "secret": %[3]q, "filter": "type=run.failed"}`
		e.rest(200, "POST", "/v1/webhooks", fmt.Sprintf(webhook, id, receiver.URL, secret))
	}
	e.rest(200, "POST", "/v1/webhooks", `{"webhook_id": "gone", "url": "http://127.0.0.1:1/planted", "secret": "0123456789abcdef"}`)
	e.createPlan("fail", `{"name": "s", "max_retries": 0, "reboot": {}}`)
	for _, id := range []string{"a", "b", "c"} {
		e.register(`{"machine_id": "` + id + `", "labels": {"fake/fail-step": "s"}}`)
		e.finish(e.start(id, "REBOOT", "fail"), v1.Run_FAILED)
	}

	// The first is refused twice, and comes again with its id. The rest come once, in order.
	got := []string{<-deliveries, <-deliveries, <-deliveries, <-deliveries, <-deliveries}
	sameThrice := got[0] == got[1] && got[1] == got[2]
	inOrder := strings.HasSuffix(got[2], "metalrun.run.failed a") &&
		strings.HasSuffix(got[3], " b") && strings.HasSuffix(got[4], " c")
	if !sameThrice || !inOrder {
		t.Fatalf("got %q", got)
	}
	e.until("the failure shows", func() bool { return strings.Contains(e.rest(200, "GET", "/v1/webhooks/gone", ""), "refused") })
	seen := e.rest(200, "GET", "/v1/webhooks", "") + e.rest(200, "GET", "/v1/events", "")
	if strings.Contains(seen, "planted") || strings.Contains(seen, secret) {
		t.Error("a webhook's secrets can be read")
	}
	for _, id := range []string{"dead", "gone"} {
		e.rest(200, "DELETE", "/v1/webhooks/"+id, "")
	}
	const badFilter = `{"webhook_id": "w", "url": "http://127.0.0.1:1", "secret": "0123456789abcdef", "filter": "kind=x"}`
	wantText(t, e.rest(400, "POST", "/v1/webhooks", badFilter), "webhook.filter")
}
