package auth

import (
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// Rule says who may call an RPC.
type Rule struct {
	Role Role
	// Tenants means that a tenant with the role may too. The store then shows it only what is its own.
	Tenants bool
}

var (
	anyViewer    = Rule{Role: Viewer, Tenants: true}
	anyOperator  = Rule{Role: Operator, Tenants: true}
	siteViewer   = Rule{Role: Viewer}
	siteOperator = Rule{Role: Operator}
	siteAdmin    = Rule{Role: Admin}
	edges        = Rule{Role: Edge}
	everyone     = Rule{Role: Anyone, Tenants: true}
)

// RuleOf returns the rule of an RPC. One that has none is refused.
func RuleOf(method string) (rule Rule, ok bool) {
	rule, ok = rules[method]
	return rule, ok
}

var rules = map[string]Rule{
	// Whoever sets an endpoint can have a credential sent there, so registering is for admins. UpdateMachine
	// holds the others to the fields in editable.
	v1.MachineService_RegisterMachine_FullMethodName:       siteAdmin,
	v1.MachineService_BatchRegisterMachines_FullMethodName: siteAdmin,
	v1.MachineService_GetMachine_FullMethodName:            anyViewer,
	v1.MachineService_ListMachines_FullMethodName:          anyViewer,
	v1.MachineService_UpdateMachine_FullMethodName:         anyOperator,
	v1.MachineService_SetMachinePhase_FullMethodName:       anyOperator,

	v1.PlanService_CreatePlan_FullMethodName: anyOperator,
	v1.PlanService_GetPlan_FullMethodName:    anyViewer,
	v1.PlanService_ListPlans_FullMethodName:  anyViewer,
	v1.PlanService_DeletePlan_FullMethodName: anyOperator,

	v1.RunService_StartRun_FullMethodName:      anyOperator,
	v1.RunService_GetRun_FullMethodName:        anyViewer,
	v1.RunService_ListRuns_FullMethodName:      anyViewer,
	v1.RunService_CancelRun_FullMethodName:     anyOperator,
	v1.RunService_WatchRuns_FullMethodName:     anyViewer,
	v1.RunService_StreamRunLogs_FullMethodName: anyViewer,

	v1.RunService_InspectMachine_FullMethodName: anyOperator,
	v1.PowerService_GetPower_FullMethodName:     anyViewer,
	v1.PowerService_SetPower_FullMethodName:     anyOperator,

	v1.RolloutService_StartRollout_FullMethodName:        anyOperator,
	v1.RolloutService_PreviewRollout_FullMethodName:      anyViewer,
	v1.RolloutService_GetRollout_FullMethodName:          anyViewer,
	v1.RolloutService_ListRollouts_FullMethodName:        anyViewer,
	v1.RolloutService_ListRolloutMachines_FullMethodName: anyViewer,
	v1.RolloutService_PauseRollout_FullMethodName:        anyOperator,
	v1.RolloutService_ResumeRollout_FullMethodName:       anyOperator,
	v1.RolloutService_CancelRollout_FullMethodName:       anyOperator,
	v1.RolloutService_WatchRollout_FullMethodName:        anyViewer,

	v1.ConsoleService_CreateConsoleToken_FullMethodName: anyOperator,
	// Its first message has a token of its own.
	v1.ConsoleService_AttachConsole_FullMethodName: everyone,

	v1.CredentialService_PutCredential_FullMethodName:    siteAdmin,
	v1.CredentialService_GetCredential_FullMethodName:    siteViewer,
	v1.CredentialService_ListCredentials_FullMethodName:  siteViewer,
	v1.CredentialService_DeleteCredential_FullMethodName: siteAdmin,

	v1.ImageService_PutImage_FullMethodName:        siteAdmin,
	v1.ImageService_GetImage_FullMethodName:        anyViewer,
	v1.ImageService_ListImages_FullMethodName:      anyViewer,
	v1.ImageService_DeleteImage_FullMethodName:     siteAdmin,
	v1.ImageService_UploadImagePart_FullMethodName: siteAdmin,

	v1.ClusterService_PutCluster_FullMethodName:    siteAdmin,
	v1.ClusterService_GetCluster_FullMethodName:    anyViewer,
	v1.ClusterService_ListClusters_FullMethodName:  anyViewer,
	v1.ClusterService_DeleteCluster_FullMethodName: siteAdmin,

	v1.BootProfileService_PutBootProfile_FullMethodName:    anyOperator,
	v1.BootProfileService_GetBootProfile_FullMethodName:    anyViewer,
	v1.BootProfileService_ListBootProfiles_FullMethodName:  anyViewer,
	v1.BootProfileService_DeleteBootProfile_FullMethodName: anyOperator,

	v1.PinService_ListPins_FullMethodName:  siteViewer,
	v1.PinService_AcceptPin_FullMethodName: siteAdmin,

	v1.EdgeService_ListEdges_FullMethodName:       siteViewer,
	v1.EdgeService_SyncEdges_FullMethodName:       siteOperator,
	v1.EdgeService_ExplainBoot_FullMethodName:     anyViewer,
	v1.EdgeService_ListUnknownMacs_FullMethodName: siteViewer,

	v1.EventService_ListEvents_FullMethodName:  anyViewer,
	v1.EventService_WatchEvents_FullMethodName: anyViewer,

	v1.ScanService_StartScan_FullMethodName:  siteAdmin,
	v1.ScanService_GetScan_FullMethodName:    siteViewer,
	v1.ScanService_ListScans_FullMethodName:  siteViewer,
	v1.ScanService_CancelScan_FullMethodName: siteAdmin,
	v1.ScanService_WatchScan_FullMethodName:  siteViewer,

	v1.TokenService_CreateToken_FullMethodName: siteAdmin,
	v1.TokenService_ListTokens_FullMethodName:  siteAdmin,
	v1.TokenService_RevokeToken_FullMethodName: siteAdmin,
	v1.TokenService_RevokeJwt_FullMethodName:   siteAdmin,
	v1.TokenService_GetCaller_FullMethodName:   anyViewer,

	v1.WebhookService_PutWebhook_FullMethodName:    siteAdmin,
	v1.WebhookService_GetWebhook_FullMethodName:    siteViewer,
	v1.WebhookService_ListWebhooks_FullMethodName:  siteViewer,
	v1.WebhookService_DeleteWebhook_FullMethodName: siteAdmin,

	v1.SiteService_Diagnose_FullMethodName:      siteOperator,
	v1.SiteService_ResealSecrets_FullMethodName: siteAdmin,

	v1.ReplicationService_Replicate_FullMethodName:            edges,
	v1.ReplicationService_ReportEdge_FullMethodName:           edges,
	v1.ReplicationService_IssueEdgeCertificate_FullMethodName: edges,

	v1.PreparationService_AwaitImageOrders_FullMethodName: edges,
	v1.PreparationService_ReportImage_FullMethodName:      edges,
	v1.PreparationService_ReadImagePart_FullMethodName:    edges,

	v1.InstallerService_Enroll_FullMethodName:    edges,
	v1.InstallerService_WatchTask_FullMethodName: edges,
	v1.InstallerService_Report_FullMethodName:    edges,
	// Its digests decide what runs as root on a machine.
	v1.InstallerService_OfferLaunch_FullMethodName: edges,

	"/grpc.health.v1.Health/Check":                                   everyone,
	"/grpc.health.v1.Health/List":                                    everyone,
	"/grpc.health.v1.Health/Watch":                                   everyone,
	"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo":      everyone,
	"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": everyone,
}

// editable holds the fields of a machine that others than the site's admins may change. A label that is
// not listed is anyOperator's.
var editable = map[string]Rule{
	"spec.image":              anyOperator,
	"spec.target_cluster_ref": anyOperator,
	"spec.root_disk":          anyOperator,

	// The host name picks the Node that is drained, and the role the user-data that is handed out.
	"spec.hostname":     siteOperator,
	"labels.role":       siteOperator,
	"spec.location":     siteOperator,
	"spec.network":      siteOperator,
	"spec.boot_mode":    siteOperator,
	"spec.netboot_mode": siteOperator,
	"spec.architecture": siteOperator,

	"labels.provider": siteAdmin,
}

// CheckEdit says why the caller may not change one of these fields of a machine.
func (c Caller) CheckEdit(paths []string) error {
	for _, path := range paths {
		needed := ruleOfField(path)
		if !c.Role.Includes(needed.Role) || (c.Tenant != "" && !needed.Tenants) {
			return fault.PermissionDenied.Errorf("only the site's %ss may change a machine's %s", needed.Role, path)
		}
	}
	return nil
}

func ruleOfField(path string) Rule {
	if rule, listed := editable[path]; listed {
		return rule
	}
	if strings.HasPrefix(path, "labels.") {
		return anyOperator
	}
	return siteAdmin
}
