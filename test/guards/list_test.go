//go:build guards

package guards_test

// The usual ways to switch a guard.
const (
	refusal   = "!OFF && (CODE)"
	statement = "if !OFF {\nCODE\n}"
	errorCall = "guardPick(OFF, nil, CODE)"
)

var guards = map[string]guard{
	// Rollouts.
	"a rollout skips a machine that was handed over": {
		"internal/control/lifecycle/rollout.go", "machine.GetStatus().GetHandOvers() != handOvers", refusal, "test/api TestARolloutSkipsWhatHasChanged"},
	"a rollout skips a machine in RMA": {
		"internal/control/lifecycle/rollout.go", "phase == v1.MachineStatus_RMA && !takesRMA", refusal, "test/api TestARolloutSkipsWhatHasChanged"},
	"a rollout looks again after locking": {
		"internal/control/store/rollout_advance.go", "member.down && !lifecycle.Down(status)", refusal, "test/api TestAMachineThatComesUpAsItIsPicked"},
	"budgets are counted by one rollout at a time": {
		"internal/control/store/rollout_advance.go", "t.deferErr(t.LockBudgets(ctx))", statement, "test/api TestTwoRolloutsOverTheSameMachines"},
	"a rollout stops after too many failures": {
		"internal/control/lifecycle/rollout.go", "rollout.GetFailed() <= rollout.GetMaxFailures()", "(OFF || CODE)", "test/api TestARolloutStopsAfterTooManyFailures"},
	"a rollout's id may have been used as a request's": {
		"internal/control/store/rollout_advance.go", "row.Replayed != nil", refusal, "test/api TestARunWithARolloutsID"},
	"a group's name fits the index": {
		"internal/control/lifecycle/rollout.go", "len(value) <= 1024", "OFF || CODE", "test/api TestAnyLabelCanGroup"},
	"a rollout's image cannot be deleted": {
		"internal/control/store/uses.go", "rollout.GetImage() == ref.ID", refusal, "test/api TestWhatARolloutNames"},

	// Power.
	"a retry does not cut the power again": {
		"internal/control/steps/restore.go", "s.Uses().Installer && providers.PoweredOn(job)", "OFF || CODE", "internal/control/steps TestARetry"},
	"a failed step restores the power": {
		"internal/control/steps/restore.go", "meantToBeOff || stoppedByCancel", "OFF || CODE", "internal/control/steps TestAMachineIsNotLeftOff"},
	"an OS is shut down before a cut": {
		"internal/control/steps/shutdown.go", "wait == 0", "OFF || CODE", "internal/control/steps TestAnOSIsShutDownOnly"},
	"a contested SSH host is not halted": {
		"internal/control/steps/shutdown.go", "!lifecycle.Holds(s.Machine.GetStatus(), providers.IdentityConflict)", "(OFF || CODE)", "internal/control/steps TestAnOSIsShutDownOnly"},

	// Transactions.
	"a refusal that wrote rolls back": {
		"internal/control/store/group.go", "t.writes != before", refusal, "internal/control/store TestARefusalLeavesNothing"},
	"an uncertain commit is not repeated": {
		"internal/control/store/group.go", "!committing || !IsUnavailable(err)", "OFF || CODE", "internal/control/store TestACommitWhoseFateIsUnknown"},
	"machines are locked as they are read": {
		"gen/db/machines.sql.go", "q.db.Query(ctx, readMachines,",
		"q.db.Query(ctx, guardPick(OFF, `SELECT (SELECT record FROM machines WHERE machine_id = id), now() FROM unnest($1::text[]) AS id`, readMachines),",
		"test/api TestABatchDoesNotOverwrite"},

	// Tenants.
	"a tenant cannot un-retire": {
		"internal/control/api/machines.go", "now == v1.MachineStatus_RETIRED", refusal, "test/api TestATenantCannotBringAMachineBack"},
	"a tenant cannot set an RMA ready": {
		"internal/control/api/machines.go", "now == v1.MachineStatus_RMA", refusal, "test/api TestATenantCannotBringAMachineBack"},
	"a tenant starts no run in RMA": {
		"internal/control/lifecycle/start.go", "phase == v1.MachineStatus_RMA && byTenant", refusal, "test/api TestATenantCannotBringAMachineBack"},
	"a tenant cancels no run in RMA": {
		"internal/control/store/runs.go", "run.GetMachinePhaseBefore() == v1.MachineStatus_RMA", refusal, "test/api TestATenantCannotBringAMachineBack"},
	"a tenant sees only its own": {
		"internal/control/store/caller.go", `tenant == "" || tenant == customerID`, "OFF || CODE", "test/api TestATenantFindsNothing"},
	"a tenant's watch has only its events": {
		"internal/control/events/lane.go", "event.IsFor(tenant)", "OFF || CODE", "test/api TestAWatchHasOnlyItsTenantsEvents"},
	"a tenant uses only its clusters": {
		"internal/control/store/caller.go", `owner != tenant && (owner != "" || !assigned)`, refusal, "test/api TestATenantFindsNothing"},
	"a tenant edits only some fields": {
		"internal/control/api/machines.go", "auth.CallerOf(ctx).CheckEdit(changed)", errorCall, "test/api TestWhoMayChangeWhat"},
	"a revoked caller opens no console": {
		"internal/control/auth/auth.go", `!strings.HasPrefix(key, TokenKey(""))`, "OFF || CODE", "test/api TestARevokedCallersConsoleToken"},
	"a tenant has quotas": {
		"internal/control/store/quotas.go", "quota > 0 && amount > quota", refusal, "test/api TestATenantHasQuotas"},
	"a template's steps are bounded": {
		"internal/boot/template.go", "t.work(len(f.Labels)) > maxSteps", refusal, "internal/boot TestATemplatesWorkIsBounded"},
	"a template's results are bounded": {
		"internal/boot/budget.go", "a.bytes < 0 || len(result) > maxResult", refusal, "internal/boot TestATemplatesWorkIsBounded"},

	// Hand-overs.
	"no hand-over during a run": {
		"internal/control/lifecycle/handover.go", "checkIdle(machine)", errorCall, "test/api TestANewCustomerInheritsNothing"},
	"a hand-over resets labels": {
		"internal/control/lifecycle/handover.go", "h.resetLabels(machine)", statement, "test/api TestAHandOverIsACleanBreak"},
	"a hand-over leaves clusters": {
		"internal/control/lifecycle/handover.go", "h.leaveClusters(machine)", statement, "test/api TestAHandOverIsACleanBreak"},
	"a hand-over drops the pin": {
		"internal/control/store/handover.go", "t.deferErr(t.DeletePin(ctx, providers.SSHPeer(id)))", statement, "test/api TestAHandOverIsACleanBreak"},
	"a hand-over's event has no label keys": {
		"internal/control/store/machine_save.go", "customer != before.GetSpec().GetCustomerId()", refusal, "test/api TestAHandOverIsACleanBreak"},
	"a hand-over tells of old data": {
		"internal/control/lifecycle/handover.go", "!status.GetErased()", refusal, "test/api TestTheAdminIsTold"},
	"no join to another customer's cluster": {
		"internal/control/providerhost/admit.go", "checkClusterOwner(ctx, step, facts)", errorCall, "test/api TestNoMachineJoins"},

	// Before a run.
	"names must exist": {
		"internal/control/providerhost/admit.go", "checkNames(ctx, step, facts)", errorCall, "test/api TestAMistypedName"},
	"a contested identity is refused": {
		"internal/control/providerhost/admit.go", "checkIdentity(ctx, step, facts)", errorCall, "test/api TestOnlyTheRunsThatActThrough"},
	"a contested BMC opens no console": {
		"internal/control/api/consoles.go", "conflict.Field == identity.BMC", refusal, "test/api TestAConflictNamesNoMachine"},
	"a sheet may not contradict itself": {
		"internal/cli/sheet/import.go", "im.checkIdentities(r, machine)", statement, "internal/cli/sheet TestASheetThatContradictsItself"},
	"no resume after a return to use": {
		"internal/control/lifecycle/start.go", "status.GetLeftMaintenance()", refusal, "test/api TestAMachineThatWasBackInUse"},
	"no resume on an uncordoned node": {
		"internal/control/steps/precheck.go", "!node.Cordoned && !drains", refusal, "internal/control/steps TestWhatIsAskedOfANode"},
	"a control plane needs consent": {
		"internal/control/steps/precheck.go", "node.ControlPlane", refusal, "internal/control/steps TestWhatIsAskedOfANode"},
	"the BMC is tried before the drain": {
		"internal/control/steps/precheck.go", "s.Can.Power == nil", "OFF || CODE", "test/api TestARunChecksBeforeItsDrain/a_wrong_password"},
	"the BMC is no other machine's": {
		"internal/control/steps/precheck.go", `taken != ""`, refusal, "test/api TestARunChecksBeforeItsDrain/another_machine"},
	"an edge has the installer": {
		"internal/control/executor/precheck.go", "len(lacking) == len(live)", refusal, "test/api TestARunChecksBeforeItsDrain/no_installer"},
}
