// Package auth says who a caller is, which RPCs that caller may use, and how often.
package auth

import (
	"context"
	"crypto/sha256"
	"errors"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// Role is a set of RPCs.
type Role string

// The roles. Each of Viewer, Operator and Admin includes those before it. Anyone needs no token.
const (
	Anyone   Role = "anyone"
	Viewer   Role = "viewer"
	Operator Role = "operator"
	Admin    Role = "admin"
	Edge     Role = "edge"
)

var ranks = map[Role]int{Viewer: 1, Operator: 2, Admin: 3}

// Includes reports whether a role may do all that another may.
func (r Role) Includes(other Role) bool {
	return r == other || (ranks[other] > 0 && ranks[r] > ranks[other])
}

// Caller is who holds a token.
type Caller struct {
	Name string
	Role Role
	// Tenant is the customer whose machines are all that it sees, or empty for the site's own staff.
	Tenant string
	// Key is what revokes its token, or empty if nothing does.
	Key string
	// Expires is zero for a token that does not.
	Expires time.Time
}

// TokenKey is the Key of an API token.
func TokenKey(tokenID string) string { return "token " + tokenID }

// JWTKey is TokenKey for a JWT's id.
func JWTKey(jwtID string) string { return "jwt " + jwtID }

// TokenPrefix starts the secret of each API token, which lets scanners for leaks find one.
const TokenPrefix = "metalrun_"

// digest keys tokens, so that the time of a look-up tells nothing of one.
type digest = [sha256.Size]byte

// Source is where API tokens and revocations are stored.
type Source interface {
	Grants(ctx context.Context) (valid map[digest]*v1.Token, revokedJWTs []string, err error)
}

// Callers knows who holds each bearer token. It answers from memory.
type Callers struct {
	// Issuer is nil if there is none.
	Issuer *Issuer
	Source Source

	fixed map[digest]Caller
	// loading keeps loads in order, and extraLoads bounds those that an unknown token may cause.
	loading    sync.Mutex
	extraLoads *rate.Limiter

	mu      sync.RWMutex
	tokens  map[digest]Caller
	revoked map[string]bool
	// open holds a way to end each stream, by its caller's key.
	open map[string]map[*context.CancelCauseFunc]bool
}

// NewCallers returns Callers that know the tokens of two files, either of which may be empty.
func NewCallers(admin, edge string) (*Callers, error) {
	if admin == edge && admin != "" {
		return nil, errors.New("the admin token and the edge token must differ")
	}
	c := &Callers{
		fixed:      map[digest]Caller{},
		extraLoads: rate.NewLimiter(5, 20),
		revoked:    map[string]bool{},
		open:       map[string]map[*context.CancelCauseFunc]bool{},
	}
	for token, role := range map[string]Role{admin: Admin, edge: Edge} {
		if token != "" {
			c.fixed[sha256.Sum256([]byte(token))] = Caller{Name: string(role), Role: role}
		}
	}
	return c, nil
}

// Load reads the tokens and revocations afresh, and revokes what is no longer among the good.
func (c *Callers) Load(ctx context.Context) error {
	c.loading.Lock()
	defer c.loading.Unlock()
	valid, revokedJWTs, err := c.Source.Grants(ctx)
	if err != nil {
		return err
	}
	tokens := map[digest]Caller{}
	for hash, token := range valid {
		tokens[hash] = Caller{
			Name:    "token:" + token.GetName(),
			Role:    Role(token.GetRole()),
			Tenant:  token.GetCustomerId(),
			Key:     TokenKey(token.GetTokenId()),
			Expires: token.GetExpiresAt().AsTime(),
		}
	}
	c.mu.Lock()
	before := c.tokens
	c.tokens = tokens
	c.mu.Unlock()
	for hash, caller := range before {
		if _, still := tokens[hash]; !still {
			c.Revoke(caller.Key)
		}
	}
	for _, id := range revokedJWTs {
		c.Revoke(JWTKey(id))
	}
	return nil
}

var errRevoked = fault.Unauthenticated.Errorf("the token has been revoked")

// Revoke refuses a key from now on, and ends its streams. It never blocks for long.
func (c *Callers) Revoke(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.revoked[key] = true
	for end := range c.open[key] {
		(*end)(errRevoked)
	}
}

// Guard calls end when a caller's token is revoked or expires, until release is called.
func (c *Callers) Guard(caller Caller, end context.CancelCauseFunc) (release func()) {
	expiry := time.AfterFunc(time.Until(caller.Expires), func() {
		if !caller.Expires.IsZero() {
			end(errExpired)
		}
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.revoked[caller.Key] {
		end(errRevoked)
	}
	if c.open[caller.Key] == nil {
		c.open[caller.Key] = map[*context.CancelCauseFunc]bool{}
	}
	c.open[caller.Key][&end] = true
	return func() {
		expiry.Stop()
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.open[caller.Key], &end)
		if len(c.open[caller.Key]) == 0 {
			delete(c.open, caller.Key)
		}
	}
}

// Recall returns the caller that has a key, as the database has it now. Of a JWT, only its key is known.
func (c *Callers) Recall(ctx context.Context, key string) (Caller, error) {
	if err := c.Load(ctx); err != nil {
		return Caller{}, err
	}
	if !strings.HasPrefix(key, TokenKey("")) {
		return Caller{Key: key}, nil
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, caller := range c.tokens {
		if caller.Key == key {
			return caller, nil
		}
	}
	return Caller{}, fault.Unauthenticated.Errorf("the token has been revoked, or has expired")
}

var errExpired = fault.Unauthenticated.Errorf("the token has expired")

// Authenticate reads the value of an Authorization header.
func (c *Callers) Authenticate(ctx context.Context, header string) (Caller, error) {
	scheme, token, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return Caller{}, fault.Unauthenticated.Errorf("send a token in the header Authorization: Bearer TOKEN")
	}
	caller, err := c.holderOf(ctx, strings.TrimSpace(token))
	if err != nil {
		return Caller{}, err
	}

	c.mu.RLock()
	defer c.mu.RUnlock()
	if c.revoked[caller.Key] {
		return Caller{}, errRevoked
	}
	if !caller.Expires.IsZero() && time.Now().After(caller.Expires) {
		return Caller{}, errExpired
	}
	return caller, nil
}

// holderOf says whose a token is. It may since have expired or been revoked.
func (c *Callers) holderOf(ctx context.Context, token string) (Caller, error) {
	hash := sha256.Sum256([]byte(token))
	if caller, known := c.lookUp(hash); known {
		return caller, nil
	}
	switch {
	case strings.HasPrefix(token, TokenPrefix) && c.extraLoads.Allow():
		// It may have been made a moment ago, on another replica.
		if err := c.Load(ctx); err != nil {
			return Caller{}, err
		}
		if caller, known := c.lookUp(hash); known {
			return caller, nil
		}
	case c.Issuer != nil && strings.Count(token, ".") == 2:
		return c.Issuer.verify(ctx, token)
	}
	return Caller{}, fault.Unauthenticated.Errorf("the token is not valid: it is unknown, expired or revoked")
}

func (c *Callers) lookUp(hash digest) (Caller, bool) {
	if caller, ok := c.fixed[hash]; ok {
		return caller, true
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	caller, ok := c.tokens[hash]
	return caller, ok
}

// Authorize returns the caller of an RPC, and an error unless it may make that call.
func (c *Callers) Authorize(ctx context.Context, method, header string) (Caller, error) {
	needed, hasRule := rules[method]
	if needed.Role == Anyone {
		return Caller{Name: "anonymous", Role: Anyone}, nil
	}
	caller, err := c.Authenticate(ctx, header)
	if err != nil {
		return Caller{}, err
	}
	if !hasRule || !caller.Role.Includes(needed.Role) {
		return caller, fault.PermissionDenied.Errorf("the role %s may not call %s", caller.Role, method)
	}
	if caller.Tenant != "" && !needed.Tenants {
		return caller, fault.PermissionDenied.Errorf("a tenant may not call %s", method)
	}
	return caller, nil
}

type callerKey struct{}

// WithCaller attaches a caller to a context.
func WithCaller(ctx context.Context, caller Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns the caller that is attached to a context.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller)
	return caller
}

// HasTokens reports whether any API token is good.
func (c *Callers) HasTokens() bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.tokens) > 0
}
