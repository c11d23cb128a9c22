package api_test

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/store"
)

func TestMachineFilters(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m-1", "labels": {"role": "worker", "example.com/rack": "r 1"}, ` +
		`"spec": {"mac_addresses": ["aa:bb:cc:00:00:01"], "target_cluster_ref": "c", "customer_id": "acme"}}`)
	e.register(`{"machine_id": "m-2", "labels": {"role": "worker", "fake/fail-step": "reboot", ` +
		`"note": "100%_'; DROP TABLE machines; --"}}`)
	third := e.register(`{"machine_id": "n-3"}`)
	e.startExecutor()
	e.createPlan("once", `{"name": "reboot", "max_retries": 0, "reboot": {}}`)
	e.finish(e.start("m-1", "REPAVE", ""), v1.Run_SUCCEEDED)
	e.finish(e.start("m-2", "REBOOT", "once"), v1.Run_FAILED)

	for filter, want := range map[string]string{
		"":                            "m-1 m-2 n-3",
		"phase=IN_SERVICE":            "m-1",
		`status.phase = "in_service"`: "m-1",
		"machine_id=m-1":              "m-1",
		"machine_id=m-*":              "m-1 m-2",
		"machine_id>m-1":              "m-2 n-3",
		"labels.role=worker AND effective_state!=IN_SERVICE":                    "m-2",
		"labels.role!=worker":                                                   "n-3",
		"labels:role -labels.note:*":                                            "m-1",
		`labels.example.com/rack="r 1"`:                                         "m-1",
		`labels."example.com/rack"=r*`:                                          "m-1",
		`labels.note="100%_'; DROP TABLE machines; --"`:                         "m-2",
		`labels.note="1%*"`:                                                     "",
		"conditions.NeedsIntervention=true":                                     "m-2",
		"conditions.needsintervention=false":                                    "m-1 n-3",
		"conditions.InCustomerCluster:*":                                        "m-1",
		"mac_addresses:AA-BB-CC-00-00-01":                                       "m-1",
		"NOT spec.mac_addresses:*":                                              "m-2 n-3",
		`customer_id=acme OR machine_id=n-3`:                                    "m-1 n-3",
		`customer_id=""`:                                                        "m-2 n-3",
		"labels.role=worker AND machine_id=m-1 OR machine_id=n-3":               "m-1",
		"(labels.role=worker AND machine_id=m-1) OR machine_id=n-3":             "m-1 n-3",
		"created_at>=" + third.GetCreatedAt().AsTime().Format(time.RFC3339Nano): "n-3",
		"created_at<2020-01-01":                                                 "",
	} {
		t.Run(filter, func(t *testing.T) {
			path := "/v1/machines?filter=" + url.QueryEscape(filter)
			reply := parse[*v1.ListMachinesResponse](t, e.rest(200, "GET", path, ""))
			wantEqual(t, strings.Join(each(reply.GetMachines(), (*v1.Machine).GetMachineId), " "), want)
		})
	}
}

// A watch filters in memory and a list in SQL, and the two must agree.
func TestListAndWatchFiltersAgree(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.register(`{"machine_id": "m-1"}`)
	e.register(`{"machine_id": "M_2", "labels": {"fake/step-delay": "1h"}}`)
	done := e.finish(e.start("m-1", "REPAVE", ""), v1.Run_SUCCEEDED)
	e.cancel(e.start("M_2", "RMA", ""))
	e.await("type=run.step_started run_id=" + e.start("M_2", "REBOOT", "").GetRunId())
	all := must(e.runs.ListRuns(e.ctx, &v1.ListRunsRequest{}))(t).GetRuns()

	when := done.GetFinishedAt().AsTime().Format(time.RFC3339Nano)
	terms := rapid.SampledFrom([]string{
		"machine_id=m-1", "machine_id!=m-1", "machine_id=M_*", "machine_id=*_*2", "machine_id<a", "machine_id=m-1*1",
		"type=repave", "phase=CANCELED", "phase!=running",
		"current_step:*", `current_step=""`, "finished_at:*",
		"finished_at<=" + when, "finished_at>" + when, "finished_at!=" + when,
		"started_at<2100-01-01", "plan_id=default-r*-v1",
	})
	var filters func(depth int) *rapid.Generator[string]
	filters = func(depth int) *rapid.Generator[string] {
		return rapid.Custom(func(t *rapid.T) string {
			form := rapid.SampledFrom([]string{"", "NOT (%s)%.0s", "(%s AND %s)", "(%s OR %s)", "%s %s"}).Draw(t, "form")
			if form == "" || depth == 0 {
				return terms.Draw(t, "term")
			}
			return fmt.Sprintf(form, filters(depth-1).Draw(t, "left"), filters(depth-1).Draw(t, "right"))
		})
	}
	rapid.Check(t, func(rt *rapid.T) {
		text := filters(3).Draw(rt, "filter")
		parsed := must(filter.Parse(text, store.RunFields))(t)
		inMemory := slices.DeleteFunc(slices.Clone(all), func(run *v1.Run) bool { return !parsed.Match(run) })
		inSQL := must(e.runs.ListRuns(e.ctx, &v1.ListRunsRequest{Filter: text}))(t).GetRuns()
		got, want := each(inMemory, (*v1.Run).GetRunId), each(inSQL, (*v1.Run).GetRunId)
		if !slices.Equal(got, want) {
			rt.Fatalf("memory has %v, SQL %v", got, want)
		}
	})
}

func TestPagesAreStableUnderWrites(t *testing.T) {
	e := newEnv(t)
	var want []string
	for i := range 10 {
		want = append(want, e.register(fmt.Sprintf(`{"machine_id": "m-%d"}`, i)).GetMachineId())
	}
	var got []string
	req := &v1.ListMachinesRequest{PageSize: 5}
	for page := 0; page == 0 || req.GetPageToken() != ""; page++ {
		reply := must(e.machines.ListMachines(e.ctx, req))(t)
		got = append(got, each(reply.GetMachines(), (*v1.Machine).GetMachineId)...)
		req.PageToken = reply.GetNextPageToken()
		e.register(fmt.Sprintf(`{"machine_id": "a-%d"}`, page))
		if page > 1 {
			t.Fatal("a full last page must have no token")
		}
	}
	wantEqual(t, got, want)
}

func TestRunsAndEventsPageNewestFirst(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	var want, got []string
	for range 7 {
		want = slices.Insert(want, 0, e.cancel(e.start("m", "REBOOT", "")).GetRunId())
	}
	runsRequest := &v1.ListRunsRequest{PageSize: 2}
	for len(got) == 0 || runsRequest.GetPageToken() != "" {
		reply := must(e.runs.ListRuns(e.ctx, runsRequest))(t)
		got = append(got, each(reply.GetRuns(), (*v1.Run).GetRunId)...)
		runsRequest.PageToken = reply.GetNextPageToken()
	}
	wantEqual(t, got, want)

	got = nil
	eventsRequest := &v1.ListEventsRequest{PageSize: 2, Filter: "type=run.canceled actor=admin"}
	for len(got) == 0 || eventsRequest.GetPageToken() != "" {
		reply := must(e.events.ListEvents(e.ctx, eventsRequest))(t)
		got = append(got, each(reply.GetEvents(), (*v1.Event).GetRunId)...)
		eventsRequest.PageToken = reply.GetNextPageToken()
	}
	wantEqual(t, got, want)
}

func TestAPageFitsADefaultClient(t *testing.T) {
	e := newEnv(t)
	labels := map[string]string{}
	for i := range 100 {
		labels[fmt.Sprint("k", i)] = strings.Repeat("v", 4000)
	}
	for range 12 {
		must(e.machines.RegisterMachine(e.ctx, &v1.RegisterMachineRequest{Machine: &v1.Machine{Labels: labels}}))(t)
	}
	first := must(e.machines.ListMachines(e.ctx, &v1.ListMachinesRequest{}))(t)
	second := must(e.machines.ListMachines(e.ctx, &v1.ListMachinesRequest{PageToken: first.GetNextPageToken()}))(t)
	wantEqual(t, len(first.GetMachines())+len(second.GetMachines()), 12)
}

func TestAForgedPageTokenIsRefused(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "a"}`)
	e.register(`{"machine_id": "b"}`)
	token := must(e.machines.ListMachines(e.ctx, &v1.ListMachinesRequest{PageSize: 1}))(t).GetNextPageToken()
	for _, path := range []string{
		"/v1/machines?page_token=garbage",
		"/v1/machines?page_token=" + token + "AA",
		"/v1/machines?page_token=" + token[1:],
		"/v1/machines?filter=phase%3DREADY&page_token=" + token,
		"/v1/runs?page_token=" + token,
		"/v1/events?page_token=" + token,
	} {
		wantText(t, e.rest(400, "GET", path, ""), "page_token")
	}
}
