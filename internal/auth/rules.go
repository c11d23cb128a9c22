package auth

import v1 "github.com/metalrun/metalrun/gen/metalrun/v1"

// rules gives the role that each RPC needs. One with no rule is refused.
var rules = map[string]Role{
	v1.MachineService_RegisterMachine_FullMethodName:       Admin,
	v1.MachineService_BatchRegisterMachines_FullMethodName: Admin,
	v1.MachineService_GetMachine_FullMethodName:            Admin,
	v1.MachineService_ListMachines_FullMethodName:          Admin,
	v1.MachineService_UpdateMachine_FullMethodName:         Admin,
	v1.MachineService_SetMachinePhase_FullMethodName:       Admin,

	v1.PlanService_CreatePlan_FullMethodName: Admin,
	v1.PlanService_GetPlan_FullMethodName:    Admin,
	v1.PlanService_ListPlans_FullMethodName:  Admin,
	v1.PlanService_DeletePlan_FullMethodName: Admin,

	v1.RunService_StartRun_FullMethodName:      Admin,
	v1.RunService_GetRun_FullMethodName:        Admin,
	v1.RunService_ListRuns_FullMethodName:      Admin,
	v1.RunService_CancelRun_FullMethodName:     Admin,
	v1.RunService_WatchRuns_FullMethodName:     Admin,
	v1.RunService_StreamRunLogs_FullMethodName: Admin,

	v1.CredentialService_PutCredential_FullMethodName:    Admin,
	v1.CredentialService_GetCredential_FullMethodName:    Admin,
	v1.CredentialService_ListCredentials_FullMethodName:  Admin,
	v1.CredentialService_DeleteCredential_FullMethodName: Admin,

	v1.ImageService_PutImage_FullMethodName:    Admin,
	v1.ImageService_GetImage_FullMethodName:    Admin,
	v1.ImageService_ListImages_FullMethodName:  Admin,
	v1.ImageService_DeleteImage_FullMethodName: Admin,

	v1.ClusterService_PutCluster_FullMethodName:    Admin,
	v1.ClusterService_GetCluster_FullMethodName:    Admin,
	v1.ClusterService_ListClusters_FullMethodName:  Admin,
	v1.ClusterService_DeleteCluster_FullMethodName: Admin,

	v1.BootProfileService_PutBootProfile_FullMethodName:    Admin,
	v1.BootProfileService_GetBootProfile_FullMethodName:    Admin,
	v1.BootProfileService_ListBootProfiles_FullMethodName:  Admin,
	v1.BootProfileService_DeleteBootProfile_FullMethodName: Admin,

	v1.PinService_ListPins_FullMethodName:  Admin,
	v1.PinService_AcceptPin_FullMethodName: Admin,

	v1.EdgeService_ListEdges_FullMethodName:       Admin,
	v1.EdgeService_SyncEdges_FullMethodName:       Admin,
	v1.EdgeService_ExplainBoot_FullMethodName:     Admin,
	v1.EdgeService_ListUnknownMacs_FullMethodName: Admin,

	v1.EventService_ListEvents_FullMethodName:  Admin,
	v1.EventService_WatchEvents_FullMethodName: Admin,

	v1.RolloutService_StartRollout_FullMethodName:        Admin,
	v1.RolloutService_PreviewRollout_FullMethodName:      Admin,
	v1.RolloutService_GetRollout_FullMethodName:          Admin,
	v1.RolloutService_ListRollouts_FullMethodName:        Admin,
	v1.RolloutService_ListRolloutMachines_FullMethodName: Admin,
	v1.RolloutService_PauseRollout_FullMethodName:        Admin,
	v1.RolloutService_ResumeRollout_FullMethodName:       Admin,
	v1.RolloutService_CancelRollout_FullMethodName:       Admin,
	v1.RolloutService_WatchRollout_FullMethodName:        Admin,

	v1.ScanService_StartScan_FullMethodName:  Admin,
	v1.ScanService_GetScan_FullMethodName:    Admin,
	v1.ScanService_ListScans_FullMethodName:  Admin,
	v1.ScanService_CancelScan_FullMethodName: Admin,
	v1.ScanService_WatchScan_FullMethodName:  Admin,

	v1.ConsoleService_CreateConsoleToken_FullMethodName: Admin,
	// Its first message has a token of its own.
	v1.ConsoleService_AttachConsole_FullMethodName: Anyone,

	v1.ReplicationService_Replicate_FullMethodName:            Edge,
	v1.ReplicationService_ReportEdge_FullMethodName:           Edge,
	v1.ReplicationService_IssueEdgeCertificate_FullMethodName: Edge,

	v1.InstallerService_Enroll_FullMethodName:    Edge,
	v1.InstallerService_WatchTask_FullMethodName: Edge,
	v1.InstallerService_Report_FullMethodName:    Edge,

	"/grpc.health.v1.Health/Check":                                   Anyone,
	"/grpc.health.v1.Health/List":                                    Anyone,
	"/grpc.health.v1.Health/Watch":                                   Anyone,
	"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo":      Anyone,
	"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": Anyone,
}
