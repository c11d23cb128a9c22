package web_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/chromedp/chromedp/kb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/test/harness"
)

const markup = `<img src=x onerror="document.title='run'"><b>bold</b>`

func TestAnOperatorWorksByKeyboardAndSeesChangesLive(t *testing.T) {
	s := harness.New(t)
	api := s.APIServer().Ready()
	s.Executor().Ready()
	s.Register(`{"machine_id": "m-1", "labels": {"rack": %q, "fake/step-delay": "1h"}, `+
		`"spec": {"image": "debian", "mac_addresses": ["020000000001"]}}`, markup)
	b := open(s)
	b.signIn("wrong")
	b.until(`document.querySelector(".error")?.innerText`)
	b.signIn(harness.Token)
	b.shows(markup, "m-1")

	api.Crash()
	b.shows("Reconnecting")
	api.Relaunch()
	s.Register(`{"machine_id": "m-2", "labels": {"fake/fail-step": "s"}}`)
	s.Fails(s.Start("m-2", s.Plan(`{"name": "s", "max_retries": 0, "reboot": {}}`)))
	b.shows("1 machine: intervention needed")
	b.until(`document.querySelector(".cell.MAINTENANCE.NeedsIntervention")`)
	b.shoot("small-fleet")

	b.focus(".cell[tabindex='0']")
	b.keys(kb.End + kb.ArrowLeft + kb.Enter)
	b.shows("rack="+markup, "Its local disk", "machine.registered")
	b.press("Start a run")
	b.focus("select[name=type]")
	b.keys("Rep")
	b.shows("overwritten with the image debian")
	b.until(`document.querySelector("dialog .primary").disabled`)
	b.focus("input[name=confirm]")
	b.keys("m-1")
	b.shoot("start")
	b.keys(kb.Enter)
	b.shows("Repave of m-1", "drain  started")
	b.press("Cancel run")
	b.press("Cancel the run")
	b.shows("Canceled")

	s.Register(`{"machine_id": "m-3"}`)
	run := s.Succeeds(s.Start("m-3", s.Plan(fmt.Sprintf(`{"name": %q, "ssh": {"command": "true"}}`, markup))))
	b.visit("runs/" + run.GetRunId())
	b.until(`document.querySelector(".log")?.innerText.includes(%q)`, markup)
	b.until(`!document.querySelector("main img")`)

	light := b.eval("getComputedStyle(document.body).backgroundColor")
	b.press("Light / dark")
	b.until("getComputedStyle(document.body).backgroundColor != %q", light)
	b.until(`performance.getEntriesByType("resource").every(`+
		`r => r.name.startsWith(location.origin) && !r.name.includes(%q))`, harness.Token)
}

func TestTheViewObeysTheAPIsRules(t *testing.T) {
	s := harness.New(t)
	api := s.APIServer().Ready()
	s.Register(`{"machine_id": "mine", "spec": {"customer_id": "acme"}}`)
	s.Register(`{"machine_id": "theirs"}`)
	guest := &v1.Token{Name: "guest", Role: "viewer", CustomerId: "acme"}
	token := harness.Must(s.Tokens.CreateToken(s.Ctx, &v1.CreateTokenRequest{Token: guest}))(t)
	b := open(s)
	b.signIn(token.GetSecret())
	b.until(cells + " == 1")
	b.visit("machines/theirs")
	b.shows("no machine")
	b.visit("machines/mine")
	b.shows("Facts")
	b.until(`!document.querySelector("main button")`)
	harness.Must(s.Tokens.RevokeToken(s.Ctx, &v1.RevokeTokenRequest{TokenId: token.GetTokenId()}))(t)
	b.shows("Sign in")

	_, document := api.Get("/openapi.json")
	harness.Contains(t, document, `"/v1/machines"`, `"title": "metalrun"`, `"securityDefinitions"`)
}

func TestTheFleetMarksWhatNeedsAttention(t *testing.T) {
	s := harness.New(t)
	s.APIServer().Ready()
	s.Executor().Ready()
	s.Register(`{"machine_id": "twin-1", "spec": {"hostname": "same"}}`)
	s.Register(`{"machine_id": "twin-2", "spec": {"hostname": "same"}}`)
	s.Register(`{"machine_id": "used", "spec": {"customer_id": "old"}}`)
	s.Register(`{"machine_id": "used", "spec": {"customer_id": "new"}}`)
	s.Register(`{"machine_id": "dead", "spec": {"provider": "datacenter", `+
		`"bmc_endpoint": %q, "ssh_endpoint": %[1]q}}`, harness.FreeAddr(t))
	s.Register(`{"machine_id": "asleep"}`)
	powerOff := &v1.SetPowerRequest{RequestId: "r", MachineId: "asleep", Action: "off"}
	s.Succeeds(harness.Must(s.Power.SetPower(s.Ctx, powerOff))(t))
	s.Until("its silence has been probed", func() bool {
		machine := harness.Must(s.Machines.GetMachine(s.Ctx, &v1.GetMachineRequest{MachineId: "asleep"}))(t)
		return lifecycle.Unreachable(machine.GetStatus())
	})

	b := open(s)
	b.signIn(harness.Token)
	b.shows("2 machines: same identity as another", "1 machine: not erased since a hand-over",
		"1 machine: BMC unreachable", "1 machine: SSH unreachable")
	b.until(`document.querySelector(".cell.off:not(.troubled)")?.innerText == "asleep"`)
	b.visit("machines/asleep")
	b.shows("Off, by request")
}

func TestTheFleetHoldsTenThousandMachines(t *testing.T) {
	s := harness.New(t)
	s.APIServer().Ready()
	register(s, 10_000)
	b := open(s)
	began := time.Now()
	b.signIn(harness.Token)
	b.until(cells + " == 10000")
	t.Log("drawn after", time.Since(began))
	b.focus("input[type=search]")
	b.keys("sn79999")
	b.until(cells + " == 1")
	b.visit("?filter=labels.rack%3Dr07")
	b.until(cells + " == 40")
	s.Register(`{"machine_id": "late", "labels": {"rack": "r07"}}`)
	b.until(cells + " == 41")
	b.visit("?filter=nope%3D1")
	b.until(`document.querySelector(".error").innerText.includes("nope")`)
}

// This also sets the scene for the README's screenshot.
func TestARolloutAndTheEdgesAreShown(t *testing.T) {
	s := harness.New(t)
	s.Config.StepRetries = 0
	s.Config.ProbeInterval = 0
	s.APIServer().Ready()
	s.Executor().Ready()
	edge := s.Edge(s.EdgeConfig()).Ready()
	register(s, 600)
	label := func(id, key, value string) {
		harness.Must(s.Machines.UpdateMachine(s.Ctx, &v1.UpdateMachineRequest{
			Machine:    &v1.Machine{MachineId: id, Labels: map[string]string{key: value}},
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"labels." + key}},
		}))(t)
	}
	roll := func(filter string, budget int32) string {
		request := &v1.StartRolloutRequest{
			RequestId: filter, Filter: filter, Type: "REPAVE", MaxUnavailable: budget, MaxFailures: 5,
		}
		return harness.Must(s.Rollouts.StartRollout(s.Ctx, request))(t).GetRolloutId()
	}
	label("r03-u17", "fake/fail-step", "reboot")
	label("r09-u05", "fake/fail-step", "repave-os")
	for i := 25; i <= 40; i++ {
		label(fmt.Sprint("r07-u", i), "fake/step-delay", "1h")
	}
	label("r07-u24", "fake/step-delay", "300ms")
	for _, err := range s.WatchRollout(s.Ctx, roll(`NOT labels.rack=r07 NOT machine_id=r15-* NOT machine_id=r14-u3*`, 600)) {
		s.OK(err)
	}
	for i := 1; i <= 22; i++ {
		request := &v1.SetMachinePhaseRequest{MachineId: fmt.Sprintf("r15-u%02d", i), Phase: v1.MachineStatus_READY}
		harness.Must(s.Machines.SetMachinePhase(s.Ctx, request))(t)
	}
	s.Succeeds(harness.Must(s.StartRun(s.Ctx, &v1.StartRunRequest{MachineId: "r12-u31", Type: "RMA"}))(t))
	rollout := roll("labels.rack=r07", 8)

	b := open(s)
	b.signIn(harness.Token)
	b.visit("rollouts/" + rollout)
	b.shows("Repave of 40 machines")
	b.until(`document.querySelector(".counts .SUCCEEDED b").innerText == "24"`)
	b.shoot("rollout")
	b.press("Pause")
	b.press("Pause the rollout")
	b.shows("Paused")
	b.visit("")
	b.shows("2 machines: intervention needed")
	b.shoot("fleet")
	b.press("Light / dark")
	b.visit("machines/r07-u24")
	b.shows("In service", "InCustomerCluster")
	b.shoot("machine")
	b.press("run-")
	b.shows("verify  started")
	b.shoot("run")

	s.AwaitEdges()
	for i := range 7 {
		edge.Get(fmt.Sprintf("/boot/v1/bootscript?mac=0200%08x", i+1))
	}
	b.press("Edges")
	b.until(`document.querySelector("svg.chart")?.ariaLabel.startsWith("7 requests")`)
	b.shows("edge-", "0.0 s")
	b.shoot("edges")
}
