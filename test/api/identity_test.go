package api_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// issuer is an OIDC issuer that publishes one key at a time.
type issuer struct {
	*httptest.Server
	key     atomic.Pointer[jose.JSONWebKey]
	down    atomic.Bool
	fetches atomic.Int32
}

func newIssuer(t *testing.T) *issuer {
	i := &issuer{}
	i.rotate(t)
	i.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case i.down.Load():
			w.WriteHeader(http.StatusBadGateway)
		case r.URL.Path == "/keys":
			i.fetches.Add(1)
			fmt.Fprintf(w, `{"keys": [{"kty": "future"}, %s]}`, must(json.Marshal(i.key.Load().Public()))(t))
		default:
			fmt.Fprintf(w, `{"issuer": %q, "jwks_uri": "%[1]s/keys"}`, i.URL)
		}
	}))
	t.Cleanup(i.Close)
	return i
}

func (i *issuer) rotate(t *testing.T) {
	i.key.Store(&jose.JSONWebKey{Key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t), KeyID: rand.Text()})
}

func (i *issuer) trusted(c *server.Config) {
	c.OIDC.Issuer = i.URL
	c.OIDC.Audience = "metalrun"
}

// sign makes an operator's JWT, with some claims replaced.
func (i *issuer) sign(t *testing.T, replaced string) string {
	var claims map[string]json.RawMessage
	usual := fmt.Sprintf(`{"iss": %q, "aud": "metalrun", "sub": "1", "preferred_username": "ada", "exp": %d, `+
		`"realm_access": {"roles": ["x", "operator"]}}`, i.URL, time.Now().Unix()+600)
	wantCode(t, json.Unmarshal([]byte(usual), &claims), codes.OK)
	wantCode(t, json.Unmarshal([]byte("{"+replaced+"}"), &claims), codes.OK)
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: i.key.Load()}, nil))(t)
	payload := must(json.Marshal(claims))(t)
	signed := must(signer.Sign(payload))(t)
	return must(signed.CompactSerialize())(t)
}

func (e *env) whoAmI() string {
	caller, err := v1.NewTokenServiceClient(e.conn).GetCaller(e.ctx, &v1.GetCallerRequest{})
	if err != nil {
		return status.Code(err).String()
	}
	return strings.TrimSpace(caller.GetName() + " " + caller.GetRole() + " " + caller.GetCustomerId())
}

func (e *env) until(what string, holds func() bool) {
	e.Helper()
	for !holds() {
		if loop.Pause(e.ctx, 20*time.Millisecond, nil) != nil {
			e.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestJWTs(t *testing.T) {
	i := newIssuer(t)
	e := newEnv(t, i.trusted)
	for claims, want := range map[string]string{
		``:                  "user:ada operator",
		`"org_id": "alpha"`: "user:ada operator alpha",
		`"org_id": 7`:       "user:ada operator 7",
		`"realm_access": {"roles": ["viewer", "admin"]}`: "user:ada admin",
		`"iss": "https://other"`:                         "Unauthenticated",
		`"aud": "other"`:                                 "Unauthenticated",
		`"exp": 1`:                                       "Unauthenticated",
		`"exp": 0`:                                       "Unauthenticated",
		`"realm_access": {"roles": ["edge"]}`:            "PermissionDenied",
		`"realm_access": 1`:                              "PermissionDenied",
		`"org_id": ""`:                                   "PermissionDenied",
		`"org_id": null`:                                 "PermissionDenied",
		`"org_id": ["a", "b"]`:                           "PermissionDenied",
		`"org_id": {"a": 1}`:                             "PermissionDenied",
	} {
		if got := e.as(i.sign(t, claims)).whoAmI(); got != want {
			t.Errorf("%s gave %q", claims, got)
		}
	}
	parts := strings.Split(i.sign(t, ""), ".")
	forger := &issuer{Server: i.Server}
	header := base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`))
	wantEqual(t, e.as(header+"."+parts[1]+".").whoAmI(), "Unauthenticated")

	// A new key is fetched at its first use, and the old one goes with that.
	old := i.sign(t, "")
	i.rotate(t)
	callers := []string{e.as(i.sign(t, "")).whoAmI(), e.as(old).whoAmI()}
	wantEqual(t, callers, []string{"user:ada operator", "Unauthenticated"})
	before := i.fetches.Load()
	for range 50 {
		forger.rotate(t)
		wantEqual(t, e.as(forger.sign(t, "")).whoAmI(), "Unauthenticated")
	}
	if i.fetches.Load() > before+10 {
		t.Errorf("forged tokens made %d fetches", i.fetches.Load()-before)
	}

	custom := e.replica(func(c *server.Config) {
		c.OIDC.RolesClaim = "https://example.test/groups"
		c.OIDC.RolePrefix = "mr-"
		c.OIDC.TenantClaim = "org.id"
		c.OIDC.Refresh = 10 * time.Millisecond
	})
	token := i.sign(t, `"https://example.test/groups": ["admin", "mr-viewer"], "org": {"id": "alpha"}`)
	wantEqual(t, custom.as(token).whoAmI(), "user:ada viewer alpha")
	i.down.Store(true)
	late := e.replica()
	wantEqual(t, []string{custom.as(token).whoAmI(), late.as(token).whoAmI(), late.whoAmI()},
		[]string{"user:ada viewer alpha", "Unavailable", "admin admin"})
	i.down.Store(false)
	wantEqual(t, late.as(token).whoAmI(), "user:ada operator")
}

func TestRevocationReachesEveryReplicaAndEndsStreams(t *testing.T) {
	i := newIssuer(t)
	e := newEnv(t, i.trusted)
	other := e.replica()
	token := e.newToken("operator", "")
	for secret, revoke := range map[string][2]string{
		token.GetSecret():         {"/v1/tokens/" + token.GetTokenId() + ":revoke", "{}"},
		i.sign(t, `"jti": "j-1"`): {"/v1/tokens:revokeJwt", `{"jwt_id": "j-1"}`},
	} {
		holder := other.as(secret)
		machine := e.register(`{}`).GetMachineId()
		watch := must(holder.runs.WatchRuns(holder.ctx, &v1.WatchRunsRequest{}))(t)
		must(watch.Header())(t)
		console := must(holder.attach(holder.consoleToken(machine)))(t)
		e.rest(200, "POST", revoke[0], revoke[1])
		wantCode(t, errOf(watch.Recv()), codes.Unauthenticated, "revoked")
		wantCode(t, errOf(console.Recv()), codes.Unauthenticated, "revoked")
		callers := []string{holder.whoAmI(), e.as(secret).whoAmI(), e.replica().as(secret).whoAmI()}
		wantEqual(t, callers, slices.Repeat([]string{"Unauthenticated"}, 3))
	}

	expiry := time.Now().Add(3 * time.Second).Format(time.RFC3339Nano)
	reply := e.rest(200, "POST", "/v1/tokens", fmt.Sprintf(`{"name": "brief", "role": "viewer", "expires_at": %q}`, expiry))
	brief := e.as(parse[*v1.Token](t, reply).GetSecret())
	watch := must(brief.runs.WatchRuns(brief.ctx, &v1.WatchRunsRequest{}))(t)
	wantCode(t, errOf(watch.Recv()), codes.Unauthenticated, "expired")
}

func TestATokenIsCheckedWithNoQuery(t *testing.T) {
	i := newIssuer(t)
	e := newEnv(t, i.trusted)
	token := e.newToken("viewer", "").GetSecret()
	tx := must(e.database().Begin(e.ctx))(t)
	must(tx.Exec(e.ctx, "LOCK tokens, revoked_jwts"))(t)
	callers := []string{e.as(token).whoAmI(), e.as(i.sign(t, `"jti": "1"`)).whoAmI()}
	wantEqual(t, callers, []string{"token:viewer viewer", "user:ada operator"})
}

// The limit is so low that no speed of the test's own matters. The auth package checks the rate, on a fake clock.
func TestARateLimitHoldsAcrossReplicas(t *testing.T) {
	const perCall = 1000 * time.Second
	e := newEnv(t, func(c *server.Config) { c.TenantRateLimit = 1 / perCall.Seconds() })
	// Two tokens of one tenant share its limit.
	tokens := []string{e.newToken("viewer", "alpha").GetSecret(), e.newToken("operator", "alpha").GetSecret()}
	holder := e.as(tokens[0])
	others := []*env{e.replica(), e.replica()}
	wantEqual(t, holder.whoAmI(), "token:vieweralpha viewer alpha")
	database := e.database()
	e.until("the first replica has its baseline", func() bool {
		return must(database.Exec(e.ctx, "SELECT FROM call_counts WHERE caller = 'tenant alpha'"))(t).RowsAffected() == 1
	})
	for _, other := range others {
		wantEqual(t, other.as(tokens[1]).whoAmI(), "token:operatoralpha operator alpha")
	}
	e.until("the first replica makes the tenant wait for all three calls", func() bool {
		wait, limited := client.RetryAfter(errOf(e.runs.ListRuns(holder.ctx, &v1.ListRunsRequest{})))
		wantEqual(t, limited, true)
		return wait > 2*perCall
	})

	for _, path := range []string{"/v1/caller", "/v1/runs/none/logs"} {
		resp := holder.request("GET", path, "")
		resp.Body.Close()
		if resp.StatusCode != http.StatusTooManyRequests || resp.Header.Get("Retry-After") == "" {
			t.Errorf("%s gives %s, with the Retry-After %q", path, resp.Status, resp.Header.Get("Retry-After"))
		}
	}
	callers := []string{e.as(e.newToken("viewer", "bravo").GetSecret()).whoAmI(), e.whoAmI()}
	wantEqual(t, callers, []string{"token:viewerbravo viewer bravo", "admin admin"})
}

func TestTheClientOutwaitsARateLimit(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.TenantRateLimit = 0.5 })
	holder := e.as(e.newToken("viewer", "alpha").GetSecret())
	for tries, successes := 0, 0; tries == successes; successes++ {
		must(client.Retry(e.ctx, func() (*v1.ListRunsResponse, error) {
			tries++
			return e.runs.ListRuns(holder.ctx, &v1.ListRunsRequest{})
		}))(t)
	}
}

// selfSigned writes a certificate for loopback and its key, and returns both paths.
func selfSigned(t *testing.T, dir string) (certFile, keyFile string) {
	cmd := exec.Command("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-subj", "/CN="+rand.Text(), "-addext", "subjectAltName=IP:127.0.0.1", "-out", dir+"/cert", "-keyout", dir+"/key")
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return dir + "/cert", dir + "/key"
}

func TestTLS(t *testing.T) {
	dir := t.TempDir()
	cert, key := selfSigned(t, dir)
	clientCert, clientKey := selfSigned(t, t.TempDir())
	strangerCert, strangerKey := selfSigned(t, t.TempDir())
	e := newEnv(t, func(c *server.Config) {
		c.TLSCertFile = cert
		c.TLSKeyFile = key
		c.TLSClientCAFile = clientCert
	})
	works := func(certFile, keyFile string) bool {
		withTLS := must(client.TLSFiles(cert, certFile, keyFile))(t)
		api := must(client.Dial("https://"+e.config.APIAddr, adminToken, withTLS))(t)
		defer api.Close()
		return errOf(api.Tokens.GetCaller(t.Context(), &v1.GetCallerRequest{})) == nil
	}
	admitted := []bool{
		works(clientCert, clientKey),
		works("", ""),
		works(strangerCert, strangerKey),
		e.whoAmI() == "admin admin",
	}
	wantEqual(t, admitted, []bool{true, false, false, false})
	curl := func(path string, more ...string) string {
		url := "https://" + e.config.APIAddr + path
		args := append([]string{"-s", "--noproxy", "*", "--cacert", cert, "-H", "Authorization: Bearer " + adminToken, url}, more...)
		return string(must(exec.Command("curl", args...).Output())(t))
	}
	answers := curl("/readiness") + curl("/v1/caller") + curl("/v1/caller", "--cert", clientCert, "--key", clientKey)
	wantText(t, answers, "ready", "needs a client certificate", `"admin"`)

	selfSigned(t, dir)
	e.until("the new certificate is served", func() bool { return works(clientCert, clientKey) })

	open := e.config
	open.APIAddr = ":0"
	open.TLSCertFile = ""
	open.TLSKeyFile = ""
	open.TLSClientCAFile = ""
	wantText(t, fmt.Sprint(server.RunAPI(e.ctx, open, slog.New(slog.DiscardHandler))), "--allow-plaintext")
}

func TestTheSecretKeyCanBeRotated(t *testing.T) {
	e := newEnv(t)
	e.rest(200, "POST", "/v1/credentials", `{"credential_id": "c", "username": "u", "password": "p"}`)
	e.rest(200, "POST", "/v1/clusters", fmt.Sprintf(`{"cluster_id": "k", "kubeconfig": %q}`, kubeconfig("t")))
	e.rest(200, "POST", "/v1/webhooks", `{"webhook_id": "w", "url": "http://127.0.0.1:1", "secret": "0123456789abcdef"}`)
	const next = "the-next-secret-key-of-the-tests"
	both := e.replica(func(c *server.Config) { c.SecretKeyFile = e.file(next + "\r\nthe-secret-key-of-the-tests") })
	resealed := func(e *env) int32 {
		return parse[*v1.ResealSecretsResponse](t, e.rest(200, "POST", "/v1/site:resealSecrets", "{}")).GetResealed()
	}
	// The second time opens every secret with the new key alone.
	wantEqual(t, resealed(both), 5)
	onlyNext := e.replica(func(c *server.Config) { c.SecretKeyFile = e.file(next) })
	wantEqual(t, resealed(onlyNext), 5)
	wantText(t, e.rest(400, "POST", "/v1/site:resealSecrets", "{}"), "nothing was changed")
}
