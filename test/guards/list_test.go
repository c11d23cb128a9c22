//go:build guards

package guards_test

// The usual ways to switch a guard.
const (
	refusal   = "!OFF && (CODE)"
	statement = "if !OFF {\nCODE\n}"
	errorCall = "guardPick(OFF, nil, CODE)"
)

var guards = map[string]guard{
	// Images.
	"an image must boot as its machine does": {
		file:     "internal/control/lifecycle/image_fit.go",
		code:     "!slices.Contains(modes, bootMode)",
		switched: refusal,
		test:     "internal/control/lifecycle TestAnImageMustBootAsItsMachineDoes",
	},

	"an edge serves only the image of a live task": {
		file:     "internal/edge/chunks.go",
		code:     "task.GetWriteImage().GetPreparedVersion() != version",
		switched: refusal,
		test:     "internal/edge TestChunksAreOnlyForALiveAttemptAtThatVersion",
	},

	"a launcher must have the digest that its edge reported": {
		file:     "providers/datacenter/launcher.go",
		code:     "hex.EncodeToString(digest[:]) != file.SHA256",
		switched: refusal,
		test:     "providers/datacenter TestAFallbackSaysWhy",
	},

	// Logins.
	"a scan sends no login that could lock an account": {
		file:     "internal/control/reconcile/discovery/login.go",
		code:     "len(f[l.GetUsername()])+1 >= store.LockoutAt",
		switched: refusal,
		test:     "test/api TestScansNeverReachALockout",
	},
	"a probe sends no login that could lock an account": {
		file:     "internal/control/reconcile/probe_logins.go",
		code:     "login.wasRefused() || login.couldLock(sends)",
		switched: refusal,
		test:     "test/api TestProbesAndScansShareWhatAnAccountCanTake",
	},

	// Rollouts.
	"a rollout skips a machine that was handed over": {
		file:     "internal/control/lifecycle/rollout.go",
		code:     "machine.GetStatus().GetHandOvers() != handOvers",
		switched: refusal,
		test:     "test/api TestARolloutSkipsWhatHasChanged",
	},
	"a rollout skips a machine in RMA": {
		file:     "internal/control/lifecycle/rollout.go",
		code:     "phase == v1.MachineStatus_RMA && !takesRMA",
		switched: refusal,
		test:     "test/api TestARolloutSkipsWhatHasChanged",
	},
	"a rollout looks again after locking": {
		file:     "internal/control/store/rollout_advance.go",
		code:     "member.down && !lifecycle.Down(status)",
		switched: refusal,
		test:     "test/api TestAMachineThatComesUpAsItIsPicked",
	},
	"budgets are counted by one rollout at a time": {
		file:     "internal/control/store/rollout_advance.go",
		code:     "t.deferErr(t.LockBudgets(ctx))",
		switched: statement,
		test:     "test/api TestTwoRolloutsOverTheSameMachines",
	},
	"a rollout stops after too many failures": {
		file:     "internal/control/lifecycle/rollout.go",
		code:     "rollout.GetFailed() <= rollout.GetMaxFailures()",
		switched: "(OFF || CODE)",
		test:     "test/api TestARolloutStopsAfterTooManyFailures",
	},
	"a rollout's id may have been used as a request's": {
		file:     "internal/control/store/rollout_advance.go",
		code:     "row.Replayed != nil",
		switched: refusal,
		test:     "test/api TestARunWithARolloutsID",
	},
	"a group's name fits the index": {
		file:     "internal/control/lifecycle/rollout.go",
		code:     "len(value) <= 1024",
		switched: "OFF || CODE",
		test:     "test/api TestAnyLabelCanGroup",
	},
	"a rollout's image cannot be deleted": {
		file:     "internal/control/store/uses.go",
		code:     "rollout.GetImage() == ref.ID",
		switched: refusal,
		test:     "test/api TestWhatARolloutNames",
	},

	// Power.
	"a retry does not cut the power again": {
		file:     "internal/control/steps/restore.go",
		code:     "s.Uses().Installer && providers.PoweredOn(job)",
		switched: "OFF || CODE",
		test:     "internal/control/steps TestARetry",
	},
	"a failed step restores the power": {
		file:     "internal/control/steps/restore.go",
		code:     "meantToBeOff || stoppedByCancel",
		switched: "OFF || CODE",
		test:     "internal/control/steps TestAMachineIsNotLeftOff",
	},
	"an OS is shut down before a cut": {
		file:     "internal/control/steps/shutdown.go",
		code:     "wait == 0",
		switched: "OFF || CODE",
		test:     "internal/control/steps TestAnOSIsShutDownOnly",
	},
	"a contested SSH host is not halted": {
		file:     "internal/control/steps/shutdown.go",
		code:     "!lifecycle.Holds(s.Machine.GetStatus(), providers.IdentityConflict)",
		switched: "(OFF || CODE)",
		test:     "internal/control/steps TestAnOSIsShutDownOnly",
	},

	// Transactions.
	"a refusal that wrote rolls back": {
		file:     "internal/control/store/group.go",
		code:     "t.writes != before",
		switched: refusal,
		test:     "internal/control/store TestARefusalLeavesNothing",
	},
	"an uncertain commit is not repeated": {
		file:     "internal/control/store/group.go",
		code:     "!committing || !IsUnavailable(err)",
		switched: "OFF || CODE",
		test:     "internal/control/store TestACommitWhoseFateIsUnknown",
	},
	"machines are locked as they are read": {
		file: "gen/db/machines.sql.go",
		code: "q.db.Query(ctx, readMachines,",
		switched: "q.db.Query(ctx, guardPick(OFF, `SELECT (SELECT record FROM machines WHERE machine_id = id), now() " +
			"FROM unnest($1::text[]) AS id`, readMachines),",
		test: "test/api TestABatchDoesNotOverwrite",
	},

	// Tenants.
	"a tenant cannot un-retire": {
		file:     "internal/control/api/machines.go",
		code:     "now == v1.MachineStatus_RETIRED",
		switched: refusal,
		test:     "test/api TestATenantCannotBringAMachineBack",
	},
	"a tenant cannot set an RMA ready": {
		file:     "internal/control/api/machines.go",
		code:     "now == v1.MachineStatus_RMA",
		switched: refusal,
		test:     "test/api TestATenantCannotBringAMachineBack",
	},
	"a tenant starts no run in RMA": {
		file:     "internal/control/lifecycle/start.go",
		code:     "phase == v1.MachineStatus_RMA && byTenant",
		switched: refusal,
		test:     "test/api TestATenantCannotBringAMachineBack",
	},
	"a tenant cancels no run in RMA": {
		file:     "internal/control/store/runs.go",
		code:     "run.GetMachinePhaseBefore() == v1.MachineStatus_RMA",
		switched: refusal,
		test:     "test/api TestATenantCannotBringAMachineBack",
	},
	"a tenant sees only its own": {
		file:     "internal/control/store/caller.go",
		code:     `tenant == "" || tenant == customerID`,
		switched: "OFF || CODE",
		test:     "test/api TestATenantFindsNothing",
	},
	"a tenant's watch has only its events": {
		file:     "internal/control/events/lane.go",
		code:     "event.IsFor(tenant)",
		switched: "OFF || CODE",
		test:     "test/api TestAWatchHasOnlyItsTenantsEvents",
	},
	"a tenant uses only its clusters": {
		file:     "internal/control/store/caller.go",
		code:     `owner != tenant && (owner != "" || !assigned)`,
		switched: refusal,
		test:     "test/api TestATenantFindsNothing",
	},
	"a tenant edits only some fields": {
		file:     "internal/control/api/machines.go",
		code:     "auth.CallerOf(ctx).CheckEdit(changed)",
		switched: errorCall,
		test:     "test/api TestWhoMayChangeWhat",
	},
	"a revoked caller opens no console": {
		file:     "internal/control/auth/auth.go",
		code:     `!strings.HasPrefix(key, TokenKey(""))`,
		switched: "OFF || CODE",
		test:     "test/api TestARevokedCallersConsoleToken",
	},
	"a tenant has quotas": {
		file:     "internal/control/store/quotas.go",
		code:     "quota > 0 && amount > quota",
		switched: refusal,
		test:     "test/api TestATenantHasQuotas",
	},
	"a template's steps are bounded": {
		file:     "internal/boot/template.go",
		code:     "t.work(len(f.Labels)) > maxSteps",
		switched: refusal,
		test:     "internal/boot TestATemplatesWorkIsBounded",
	},
	"a template's results are bounded": {
		file:     "internal/boot/budget.go",
		code:     "a.bytes < 0 || len(result) > maxResult",
		switched: refusal,
		test:     "internal/boot TestATemplatesWorkIsBounded",
	},

	// Hand-overs.
	"no hand-over during a run": {
		file:     "internal/control/lifecycle/handover.go",
		code:     "checkIdle(machine)",
		switched: errorCall,
		test:     "test/api TestANewCustomerInheritsNothing",
	},
	"a hand-over resets labels": {
		file:     "internal/control/lifecycle/handover.go",
		code:     "h.resetLabels(machine)",
		switched: statement,
		test:     "test/api TestAHandOverIsACleanBreak",
	},
	"a hand-over leaves clusters": {
		file:     "internal/control/lifecycle/handover.go",
		code:     "h.leaveClusters(machine)",
		switched: statement,
		test:     "test/api TestAHandOverIsACleanBreak",
	},
	"a hand-over drops the pin": {
		file:     "internal/control/store/handover.go",
		code:     "t.deferErr(t.DeletePin(ctx, providers.SSHPeer(id)))",
		switched: statement,
		test:     "test/api TestAHandOverIsACleanBreak",
	},
	"a hand-over's event has no label keys": {
		file:     "internal/control/store/machine_save.go",
		code:     "customer != before.GetSpec().GetCustomerId()",
		switched: refusal,
		test:     "test/api TestAHandOverIsACleanBreak",
	},
	"a hand-over tells of old data": {
		file:     "internal/control/lifecycle/handover.go",
		code:     "!status.GetErased()",
		switched: refusal,
		test:     "test/api TestTheAdminIsTold",
	},
	"no join to another customer's cluster": {
		file:     "internal/control/providerhost/admit.go",
		code:     "checkClusterOwner(ctx, step, facts)",
		switched: errorCall,
		test:     "test/api TestNoMachineJoins",
	},

	// Before a run.
	"names must exist": {
		file:     "internal/control/providerhost/admit.go",
		code:     "checkNames(ctx, step, facts)",
		switched: errorCall,
		test:     "test/api TestAMistypedName",
	},
	"a contested identity is refused": {
		file:     "internal/control/providerhost/admit.go",
		code:     "checkIdentity(ctx, step, facts)",
		switched: errorCall,
		test:     "test/api TestOnlyTheRunsThatActThrough",
	},
	"a contested BMC opens no console": {
		file:     "internal/control/api/consoles.go",
		code:     "conflict.Field == identity.BMC",
		switched: refusal,
		test:     "test/api TestAConflictNamesNoMachine",
	},
	"a sheet may not contradict itself": {
		file:     "internal/cli/sheet/import.go",
		code:     "im.checkIdentities(r, machine)",
		switched: statement,
		test:     "internal/cli/sheet TestASheetThatContradictsItself",
	},
	"no resume after a return to use": {
		file:     "internal/control/lifecycle/start.go",
		code:     "status.GetLeftMaintenance()",
		switched: refusal,
		test:     "test/api TestAMachineThatWasBackInUse",
	},
	"no resume on an uncordoned node": {
		file:     "internal/control/steps/precheck.go",
		code:     "!node.Cordoned && !drains",
		switched: refusal,
		test:     "internal/control/steps TestWhatIsAskedOfANode",
	},
	"a control plane needs consent": {
		file:     "internal/control/steps/precheck.go",
		code:     "node.ControlPlane",
		switched: refusal,
		test:     "internal/control/steps TestWhatIsAskedOfANode",
	},
	"the BMC is tried before the drain": {
		file:     "internal/control/steps/precheck.go",
		code:     "s.Can.Power == nil",
		switched: "OFF || CODE",
		test:     "test/api TestARunChecksBeforeItsDrain/a_wrong_password",
	},
	"the BMC is no other machine's": {
		file:     "internal/control/steps/precheck.go",
		code:     `taken != ""`,
		switched: refusal,
		test:     "test/api TestARunChecksBeforeItsDrain/another_machine",
	},
	"an edge has the installer": {
		file:     "internal/control/executor/precheck.go",
		code:     "len(lacking) == len(live)",
		switched: refusal,
		test:     "test/api TestARunChecksBeforeItsDrain/no_installer",
	},
}
