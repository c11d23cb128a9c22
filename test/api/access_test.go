package api_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/control/server"
)

// mayCall says who may call each RPC, apart from the server's own table. A role may also call all that
// the one before it may, and a tenant only what has a star.
var mayCall = map[string]string{
	"viewer": `*GetMachine *ListMachines *GetPlan *ListPlans *GetRun *ListRuns *WatchRuns *StreamRunLogs
		*PreviewRollout *GetRollout *ListRollouts *ListRolloutMachines *WatchRollout *GetImage *ListImages
		*GetCluster *ListClusters *GetBootProfile *ListBootProfiles *ExplainBoot *ListEvents *WatchEvents *GetCaller
		GetCredential ListCredentials ListPins ListEdges ListUnknownMacs GetScan ListScans WatchScan
		GetWebhook ListWebhooks *GetPower`,
	"operator": `*UpdateMachine *SetMachinePhase *CreatePlan *DeletePlan *StartRun *CancelRun *SetPower *InspectMachine
		*StartRollout *PauseRollout *ResumeRollout *CancelRollout
		*CreateConsoleToken *PutBootProfile *DeleteBootProfile SyncEdges Diagnose`,
	"admin": `RegisterMachine BatchRegisterMachines PutCredential DeleteCredential PutImage DeleteImage UploadImagePart
		PutCluster DeleteCluster AcceptPin StartScan CancelScan CreateToken ListTokens RevokeToken RevokeJwt
		PutWebhook DeleteWebhook ResealSecrets`,
	"edge": "Replicate ReportEdge IssueEdgeCertificate Enroll WatchTask Report OfferLaunch AwaitImageOrders ReportImage ReadImagePart",
}

// servedByOthers are the services of edges and installers.
var servedByOthers = []protoreflect.Name{"BootService", "ChunkService", "ShareService", "PeerService"}

// methods returns the apiserver's RPCs, from the protos.
func methods() (all []protoreflect.MethodDescriptor) {
	protoregistry.GlobalFiles.RangeFilesByPackage("metalrun.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			if slices.Contains(servedByOthers, service.Name()) {
				continue
			}
			for j := range service.Methods().Len() {
				all = append(all, service.Methods().Get(j))
			}
		}
		return true
	})
	return all
}

func fullName(method protoreflect.MethodDescriptor) string {
	return fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name())
}

func TestEveryRPCAgainstEveryRole(t *testing.T) {
	e := newEnv(t)
	if len(methods()) < 70 {
		t.Fatalf("only %d RPCs were found", len(methods()))
	}
	for _, method := range methods() {
		if _, ok := auth.RuleOf(fullName(method)); !ok {
			t.Errorf("%s has no rule", method.Name())
		}
		wantCode(t, e.callEmpty(t.Context(), fullName(method)), codes.Unauthenticated)
		wantCode(t, e.callEmpty(withToken(e.ctx, "a-token-that-nobody-was-given"), fullName(method)), codes.Unauthenticated)
	}
	for caller, includes := range map[[2]string]string{
		{"viewer"}:        "viewer",
		{"operator"}:      "viewer operator",
		{"admin"}:         "viewer operator admin",
		{"edge"}:          "edge",
		{"viewer", "a"}:   "viewer",
		{"operator", "a"}: "viewer operator",
		{"admin", "a"}:    "viewer operator admin",
	} {
		var allowed []string
		for role := range strings.FieldsSeq(includes) {
			allowed = append(allowed, strings.Fields(mayCall[role])...)
		}
		ctx := withToken(e.ctx, e.newToken(caller[0], caller[1]).GetSecret())
		for _, method := range methods() {
			name := string(method.Name())
			code := status.Code(e.callEmpty(ctx, fullName(method)))
			want := []codes.Code{codes.PermissionDenied}
			if slices.Contains(allowed, "*"+name) || (slices.Contains(allowed, name) && caller[1] == "") {
				want = []codes.Code{codes.OK, codes.InvalidArgument, codes.FailedPrecondition}
			} else if name == "AttachConsole" {
				want = []codes.Code{codes.Unauthenticated} // it takes only the console's own token
			}
			if !slices.Contains(want, code) {
				t.Errorf("%s as %v gave %v", name, caller, code)
			}
		}
	}
}

// callEmpty sends an empty request to any method, and returns once it is accepted or refused.
func (e *env) callEmpty(ctx context.Context, method string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream := must(e.conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, method))(e)
	_ = stream.SendMsg(&emptypb.Empty{}) // a refusal shows below
	header, _ := stream.Header()
	if len(header.Get("metalrun-cursor")) > 0 {
		return nil
	}
	return stream.RecvMsg(&emptypb.Empty{})
}

func TestOnlyTheOperationalRoutesAreOpen(t *testing.T) {
	e := newEnv(t)
	for path, want := range map[string]int{
		"/health":        200,
		"/readiness":     200,
		"/metrics":       200,
		"/v1/machines":   401,
		"/v1/runs:watch": 401,
		"/v1/machines?access_token=" + adminToken: 401,
	} {
		resp, err := http.Get("http://" + e.config.APIAddr + path)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if resp.StatusCode != want {
			t.Errorf("%s gave %d, want %d", path, resp.StatusCode, want)
		}
	}
	health := must(healthpb.NewHealthClient(e.conn).Check(t.Context(), &healthpb.HealthCheckRequest{}))(t)
	wantEqual(t, health.GetStatus(), healthpb.HealthCheckResponse_SERVING)

	mirror := must(reflectionpb.NewServerReflectionClient(e.conn).ServerReflectionInfo(t.Context()))(t)
	wantCode(t, mirror.Send(&reflectionpb.ServerReflectionRequest{
		MessageRequest: &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: "metalrun.v1.RunService"},
	}), codes.OK)
	wantText(t, must(mirror.Recv())(t).String(), "StartRun", "google/api/http.proto", "buf/validate/validate.proto")
}

func TestSecretsAreWriteOnlyAndEncrypted(t *testing.T) {
	e := newEnv(t)
	const secret = "planted-secret-value"
	key := must(secrets.NewSSHKey())(t)
	credential := fmt.Sprintf(`{"credential_id": "c", "username": "root", "password": %q, "private_key": %q}`, secret, key)
	seen := e.rest(200, "POST", "/v1/credentials", credential)
	wantText(t, seen, "ssh-ed25519 ")
	seen += e.rest(200, "POST", "/v1/clusters", fmt.Sprintf(`{"cluster_id": "k", "kubeconfig": %q}`, kubeconfig(secret)))
	for _, path := range []string{"/v1/credentials", "/v1/credentials/c", "/v1/clusters", "/v1/clusters/k", "/v1/events"} {
		seen += e.rest(200, "GET", path, "")
	}
	conn := e.database()
	for _, table := range []string{"credentials", "clusters", "site_secrets", "events"} {
		var dump string
		wantCode(t, conn.QueryRow(e.ctx, "SELECT string_agg(t::text, '') FROM "+table+" t").Scan(&dump), codes.OK)
		seen += dump
	}
	for _, plain := range []string{secret, "PRIVATE KEY"} {
		if strings.Contains(seen, plain) || strings.Contains(seen, hex.EncodeToString([]byte(plain))) {
			t.Errorf("%q is in a reply or in the database", plain)
		}
	}
}

func kubeconfig(token string) string {
	return `{"current-context": "c", "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
		"clusters": [{"name": "c", "cluster": {"server": "https://127.0.0.1:1"}}], ` +
		`"users": [{"name": "u", "user": {"token": "` + token + `"}}]}`
}

func TestAnotherSecretKeyIsRefusedAtStart(t *testing.T) {
	e := newEnv(t)
	other := e.config
	other.SecretKeyFile = e.file("a-key-of-some-other-site")
	if err := server.RunExecutor(e.ctx, other, slog.New(slog.DiscardHandler)); !errors.Is(err, secrets.ErrWrongKey) {
		t.Fatalf("got %v", err)
	}
}
