package auth

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"golang.org/x/time/rate"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// OIDC is the apiserver's "oidc" setting.
type OIDC struct {
	// Issuer is empty for a site that has none.
	Issuer   string `yaml:"issuer"`
	Audience string `yaml:"audience"`
	// RolesClaim and TenantClaim are claims' names, or paths with dots.
	RolesClaim  string `yaml:"roles_claim"`
	TenantClaim string `yaml:"tenant_claim"`
	// RolePrefix comes before "viewer", "operator" and "admin" in the issuer's names for them.
	RolePrefix string `yaml:"role_prefix"`
	// Refresh is how often the keys are fetched, and so how long one that was withdrawn still works.
	Refresh time.Duration `yaml:"refresh"`
}

// Issuer verifies JWTs against its own copy of an OIDC issuer's keys. A failure to fetch them keeps the copy.
type Issuer struct {
	config OIDC
	// keys is nil until the first fetch.
	keys atomic.Pointer[issuerKeys]
	// fetching keeps fetches in order, and extraFetches bounds those that an unknown key may cause.
	fetching     sync.Mutex
	extraFetches *rate.Limiter
}

type issuerKeys struct {
	ids      []string
	verifier *oidc.IDTokenVerifier
}

// NewIssuer returns an issuer that has no keys until Run or its first token fetches them.
func NewIssuer(config OIDC) *Issuer {
	return &Issuer{config: config, extraFetches: rate.NewLimiter(rate.Every(5*time.Second), 3)}
}

// Run keeps the keys fresh until ctx ends.
func (i *Issuer) Run(ctx context.Context, log *slog.Logger) {
	loop.Loop{Name: "OIDC keys", Every: i.config.Refresh}.Run(ctx, log, i.fetch)
}

var algorithms = []string{
	oidc.RS256, oidc.RS384, oidc.RS512,
	oidc.PS256, oidc.PS384, oidc.PS512,
	oidc.ES256, oidc.ES384, oidc.ES512,
	oidc.EdDSA,
}

func (i *Issuer) fetch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	i.fetching.Lock()
	defer i.fetching.Unlock()
	provider, err := oidc.NewProvider(ctx, i.config.Issuer)
	if err != nil {
		return err
	}
	var described oidc.ProviderConfig
	if err := provider.Claims(&described); err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, described.JWKSURL, nil)
	if err != nil {
		return err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()

	ids, public := readSigningKeys(io.LimitReader(resp.Body, 1<<20))
	if len(ids) == 0 {
		return fmt.Errorf("%s answers %s, with no signing key", described.JWKSURL, resp.Status)
	}
	checks := &oidc.Config{ClientID: i.config.Audience, SupportedSigningAlgs: algorithms}
	i.keys.Store(&issuerKeys{ids: ids, verifier: oidc.NewVerifier(i.config.Issuer, public, checks)})
	return nil
}

// readSigningKeys reads a JSON Web Key Set.
func readSigningKeys(body io.Reader) (ids []string, public *oidc.StaticKeySet) {
	var set struct{ Keys []json.RawMessage }
	_ = json.NewDecoder(body).Decode(&set) // a failure leaves no keys

	public = &oidc.StaticKeySet{}
	for _, text := range set.Keys {
		var key jose.JSONWebKey
		if err := json.Unmarshal(text, &key); err != nil {
			continue // a key of a kind that is not known here must not hide the others
		}
		if key.IsPublic() && key.Use != "enc" {
			ids = append(ids, key.KeyID)
			public.PublicKeys = append(public.PublicKeys, key.Key)
		}
	}
	return ids, public
}

// keyIDOf returns the id of the key that a token claims to be signed with. The verifier judges a broken token.
func keyIDOf(token string) string {
	encoded, _, _ := strings.Cut(token, ".")
	text, _ := base64.RawURLEncoding.DecodeString(encoded)
	var header struct{ Kid string }
	_ = json.Unmarshal(text, &header)
	return header.Kid
}

func (i *Issuer) hasKey(id string) bool {
	keys := i.keys.Load()
	return keys != nil && slices.Contains(keys.ids, id)
}

func (i *Issuer) verify(ctx context.Context, token string) (Caller, error) {
	if !i.hasKey(keyIDOf(token)) && i.extraFetches.Allow() {
		_ = i.fetch(ctx) // Run reports an outage
	}
	keys := i.keys.Load()
	if keys == nil {
		return Caller{}, fault.Unavailable.Errorf("this apiserver has not been able to fetch the issuer's keys yet")
	}
	verified, err := keys.verifier.Verify(ctx, token)
	if err != nil {
		return Caller{}, invalidToken(err)
	}
	var all claims
	if err := verified.Claims(&all); err != nil {
		return Caller{}, invalidToken(err)
	}
	return i.callerOf(verified, all)
}

func invalidToken(cause error) error {
	return fault.Unauthenticated.Errorf("the token is not valid: %.300v", cause)
}

func (i *Issuer) callerOf(token *oidc.IDToken, all claims) (Caller, error) {
	caller := Caller{
		Name:    "user:" + cmp.Or(all.text("preferred_username"), all.text("email"), token.Subject),
		Tenant:  all.text(i.config.TenantClaim),
		Expires: token.Expiry,
	}
	if id := all.text("jti"); id != "" {
		caller.Key = JWTKey(id)
	}
	// A tenant that cannot be read must not pass for none, which would show every machine.
	unreadableTenant := all.find(i.config.TenantClaim) != nil && caller.Tenant == ""
	if unreadableTenant || strings.Contains(caller.Name+caller.Tenant, "\x00") {
		return Caller{}, fault.PermissionDenied.Errorf("the token's claim %s must be one tenant's id", i.config.TenantClaim)
	}
	var roles []string
	if err := json.Unmarshal(all.find(i.config.RolesClaim), &roles); err != nil {
		roles = strings.Fields(all.text(i.config.RolesClaim))
	}
	for _, role := range []Role{Admin, Operator, Viewer} {
		if slices.Contains(roles, i.config.RolePrefix+string(role)) {
			caller.Role = role
			return caller, nil
		}
	}
	return Caller{}, fault.PermissionDenied.Errorf(
		"the token's claim %s has none of the roles %[2]sviewer, %[2]soperator and %[2]sadmin",
		i.config.RolesClaim, i.config.RolePrefix)
}

type claims map[string]json.RawMessage

// find returns a claim by its name, which may itself have dots, or by its path. It is nil if there is none.
func (c claims) find(path string) json.RawMessage {
	if value, ok := c[path]; ok {
		return value
	}
	first, rest, nested := strings.Cut(path, ".")
	if !nested {
		return nil
	}
	var inner claims
	if err := json.Unmarshal(c[first], &inner); err != nil {
		return nil
	}
	return inner.find(rest)
}

// text returns a claim that is a string, a number, or a list of one string.
func (c claims) text(path string) string {
	value := c.find(path)
	var text string
	if err := json.Unmarshal(value, &text); err == nil {
		return text
	}
	var number json.Number
	if err := json.Unmarshal(value, &number); err == nil {
		return number.String()
	}
	var list []string
	if err := json.Unmarshal(value, &list); err == nil && len(list) == 1 {
		return list[0]
	}
	return ""
}
