// Package doctor checks what usually goes wrong in a site, and says how to mend it.
package doctor

import (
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

// diagnosis gathers the results of its checks.
type diagnosis struct {
	*providerhost.Site
	ctx    context.Context
	checks []*v1.Check
	// edges holds the live ones.
	edges []*v1.Edge
}

func (d *diagnosis) note(result v1.Check_Result, subject, message, advice string) {
	d.checks = append(d.checks, &v1.Check{Subject: subject, Result: result, Message: lifecycle.Printable(message), Advice: advice})
}

func (d *diagnosis) ok(subject, format string, args ...any) {
	d.note(v1.Check_OK, subject, fmt.Sprintf(format, args...), "")
}

// Diagnose checks the site, and the machine with an id unless that is empty.
func Diagnose(ctx context.Context, s *providerhost.Site, machineID string) ([]*v1.Check, error) {
	d := &diagnosis{Site: s, ctx: ctx}
	health, err := s.Store.Health(ctx)
	if err != nil {
		d.note(v1.Check_FAILED, "database", "the apiserver cannot use it",
			"check that Postgres runs, and the apiserver's database_url; its log has the cause")
		return d.checks, nil
	}
	d.checkDatabase(health)
	d.checkExecutors(health)
	if err := d.checkEdges(); err != nil {
		return nil, err
	}
	if err := d.checkImages(); err != nil {
		return nil, err
	}
	if err := d.checkClusters(); err != nil {
		return nil, err
	}
	if err := d.checkWebhooks(); err != nil {
		return nil, err
	}
	if err := d.checkFleet(machineID); err != nil {
		return nil, err
	}
	if machineID == "" {
		return d.checks, nil
	}
	machine, err := s.Store.Machine(ctx, machineID)
	if err != nil {
		return nil, err
	}
	d.checkMachine(machine)
	return d.checks, nil
}

func (d *diagnosis) checkDatabase(health store.Health) {
	if !health.Durable {
		d.note(v1.Check_WARNING, "database", "Postgres does not make commits durable, so a crash can lose runs",
			"turn fsync and synchronous_commit on")
		return
	}
	d.ok("database", "Postgres %s answers", health.Version)
}

func (d *diagnosis) checkExecutors(health store.Health) {
	switch {
	case health.Executors == 0:
		d.note(v1.Check_FAILED, "executors", "none holds a lease, so no run will start",
			"start an executor with the apiserver's database_url and secret_key_file")
	case health.OldestWaiting > time.Minute:
		message := fmt.Sprintf("a run has waited %s for one", health.OldestWaiting.Round(time.Second))
		d.note(v1.Check_WARNING, "executors", message, "raise max_runs, or add an executor")
	default:
		d.ok("executors", "%d running", health.Executors)
	}
}

func (d *diagnosis) checkEdges() error {
	if err := store.Each(d.ctx, d.Store.Edges, "", d.checkEdge); err != nil {
		return err
	}
	if len(d.edges) == 0 {
		d.note(v1.Check_FAILED, "edges", "none is live, so no machine can netboot", "start bootedge, with the apiserver's edge token")
	}
	kernel, initrd := boot.InstallerFiles("amd64")
	d.checkFiles(v1.Check_WARNING, kernel, initrd, "ipxe/undionly.kpxe", "ipxe/snponly.efi")
	return nil
}

func (d *diagnosis) checkEdge(edge *v1.Edge) {
	subject := "edge " + edge.GetEdgeId()
	if !edge.GetLive() {
		d.note(v1.Check_WARNING, subject, "it has not reported since "+edge.GetLastSeen().AsTime().Format(time.RFC3339),
			"if it still serves machines, it does so from old data: check its api_url and token, or stop it")
		return
	}
	d.edges = append(d.edges, edge)
	if edge.GetLastError() != "" || edge.GetLagSeconds() > 10 {
		message := fmt.Sprintf("it is %.0f s behind: %s", edge.GetLagSeconds(), edge.GetLastError())
		d.note(v1.Check_FAILED, subject, message, "read its log, and check its data_dir")
		return
	}
	d.ok(subject, "in step, with %d machines", edge.GetMachineCount())
}

// checkFiles says whether every live edge has some boot files.
func (d *diagnosis) checkFiles(otherwise v1.Check_Result, names ...string) {
	for _, edge := range d.edges {
		has := func(name string) bool { return slices.Contains(edge.GetBootFiles(), name) }
		lacking := slices.DeleteFunc(slices.Clone(names), has)
		if len(lacking) > 0 {
			d.note(otherwise, "installer files", fmt.Sprintf("edge %s lacks %s", edge.GetEdgeId(), strings.Join(lacking, ", ")),
				"copy the boot files of the package, or of make installer, into its files_dir")
			return
		}
	}
	if len(d.edges) > 0 {
		d.ok("installer files", "every edge has %s", strings.Join(names, ", "))
	}
}

func (d *diagnosis) checkClusters() error {
	return store.Each(d.ctx, d.Store.Clusters, "", func(cluster *v1.Cluster) {
		reachable := cluster.GetReachable()
		if reachable != nil && !reachable.GetStatus() {
			d.note(v1.Check_FAILED, "cluster "+cluster.GetClusterId(), reachable.GetMessage(),
				"check its kubeconfig and RBAC, and that executors can reach it")
		}
	})
}

func (d *diagnosis) checkWebhooks() error {
	return store.Each(d.ctx, d.Store.Webhooks, "last_error:*", func(webhook *v1.Webhook) {
		d.note(v1.Check_WARNING, "webhook "+webhook.GetWebhookId(), webhook.GetLastError(), "mend its receiver, or delete it")
	})
}
