// Package doctor checks what usually goes wrong in a site, and says how to mend it.
package doctor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/store"
)

// visit gathers the checks of one diagnosis.
type visit struct {
	*providerhost.Site
	ctx    context.Context
	checks []*v1.Check
	// edges holds the live ones.
	edges []*v1.Edge
}

func (v *visit) note(result v1.Check_Result, subject, message, advice string) {
	v.checks = append(v.checks, &v1.Check{Subject: subject, Result: result, Message: lifecycle.Printable(message), Advice: advice})
}

func (v *visit) ok(subject, format string, args ...any) {
	v.note(v1.Check_OK, subject, fmt.Sprintf(format, args...), "")
}

// Diagnose checks the site, and the machine with an id unless that is empty.
func Diagnose(ctx context.Context, s *providerhost.Site, machineID string) ([]*v1.Check, error) {
	v := &visit{Site: s, ctx: ctx}
	health, err := s.Store.Health(ctx)
	if err != nil {
		v.note(v1.Check_FAILED, "database", "the apiserver cannot use it", "check that Postgres runs, and the apiserver's database_url; its log has the cause")
		return v.checks, nil
	}
	v.database(health)
	if err := cmp.Or(v.checkEdges(), v.checkImages(), v.checkReceivers(), v.checkFleet(machineID)); err != nil || machineID == "" {
		return v.checks, err
	}
	machine, err := s.Store.Machine(ctx, machineID)
	if err == nil {
		v.checkMachine(machine)
	}
	return v.checks, err
}

func (v *visit) database(health store.Health) {
	if health.Durable {
		v.ok("database", "Postgres %s answers", health.Version)
	} else {
		v.note(v1.Check_WARNING, "database", "Postgres does not make commits durable, so a crash can lose runs", "turn fsync and synchronous_commit on")
	}
	switch {
	case health.Executors == 0:
		v.note(v1.Check_FAILED, "executors", "none holds a lease, so no run will start", "start an executor with the apiserver's database_url and secret_key_file")
	case health.OldestWaiting > time.Minute:
		v.note(v1.Check_WARNING, "executors", fmt.Sprintf("a run has waited %s for one", health.OldestWaiting.Round(time.Second)), "raise max_runs, or add an executor")
	default:
		v.ok("executors", "%d running", health.Executors)
	}
}

func (v *visit) checkEdges() error {
	err := store.Each(v.ctx, v.Store.Edges, "", func(edge *v1.Edge) {
		switch subject := "edge " + edge.GetEdgeId(); {
		case !edge.GetLive():
			v.note(v1.Check_WARNING, subject, "it has not reported since "+edge.GetLastSeen().AsTime().Format(time.RFC3339),
				"if it still serves machines, it does so from old data: check its api_url and token, or stop it")
			return
		case edge.GetLastError() != "" || edge.GetLagSeconds() > 10:
			v.note(v1.Check_FAILED, subject, fmt.Sprintf("it is %.0f s behind: %s", edge.GetLagSeconds(), edge.GetLastError()), "read its log, and check its data_dir")
		default:
			v.ok(subject, "in step, with %d machines", edge.GetMachineCount())
		}
		v.edges = append(v.edges, edge)
	})
	if len(v.edges) == 0 {
		v.note(v1.Check_FAILED, "edges", "none is live, so no machine can netboot", "start bootedge, with the apiserver's edge token")
	}
	kernel, initrd := boot.InstallerFiles("amd64")
	v.checkFiles(v1.Check_WARNING, kernel, initrd, "ipxe/undionly.kpxe", "ipxe/snponly.efi")
	return err
}

// checkFiles says whether every live edge has some boot files.
func (v *visit) checkFiles(otherwise v1.Check_Result, names ...string) {
	for _, edge := range v.edges {
		if lacking := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(edge.GetBootFiles(), name) }); len(lacking) > 0 {
			v.note(otherwise, "installer files", fmt.Sprintf("edge %s lacks %s", edge.GetEdgeId(), strings.Join(lacking, ", ")),
				"copy the boot files of the package, or of make installer, into its files_dir")
			return
		}
	}
	if len(v.edges) > 0 {
		v.ok("installer files", "every edge has %s", strings.Join(names, ", "))
	}
}

func (v *visit) checkImages() error {
	ids, err := store.IDs(v.ctx, v.Store.Images, (*v1.Image).GetImageId)
	if len(ids) == 0 {
		v.note(v1.Check_WARNING, "images", "there is none to repave with", "metalrun image add")
	} else {
		v.ok("images", "%d registered", len(ids))
	}
	return err
}

func (v *visit) checkReceivers() error {
	return cmp.Or(
		store.Each(v.ctx, v.Store.Clusters, "", func(cluster *v1.Cluster) {
			if c := cluster.GetReachable(); c != nil && !c.GetStatus() {
				v.note(v1.Check_FAILED, "cluster "+cluster.GetClusterId(), c.GetMessage(), "check its kubeconfig and RBAC, and that executors can reach it")
			}
		}),
		store.Each(v.ctx, v.Store.Webhooks, "last_error:*", func(webhook *v1.Webhook) {
			v.note(v1.Check_WARNING, "webhook "+webhook.GetWebhookId(), webhook.GetLastError(), "mend its receiver, or delete it")
		}))
}
