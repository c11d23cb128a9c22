// Package auth says who a caller is, and which RPCs that caller may use.
package auth

import (
	"crypto/sha256"
	"errors"
	"strings"

	"github.com/metalrun/metalrun/internal/fault"
)

// Role is a set of RPCs.
type Role string

// The roles. Anyone needs no token.
const (
	Anyone Role = "anyone"
	Admin  Role = "admin"
	Edge   Role = "edge"
)

// Caller is who holds a token.
type Caller struct {
	Name string
	Role Role
}

// Tokens knows the callers by their bearer tokens.
type Tokens struct {
	// Keyed by digest, so that the time of a look-up tells nothing of a token.
	callers map[[sha256.Size]byte]Caller
}

// NewTokens returns Tokens that know an admin's token and, unless it is empty, the edges'.
func NewTokens(admin, edge string) (*Tokens, error) {
	if admin == edge {
		return nil, errors.New("the admin token and the edge token must differ")
	}
	t := &Tokens{callers: map[[sha256.Size]byte]Caller{sha256.Sum256([]byte(admin)): {"admin", Admin}}}
	if edge != "" {
		t.callers[sha256.Sum256([]byte(edge))] = Caller{"edge", Edge}
	}
	return t, nil
}

// Authenticate reads the value of an Authorization header.
func (t *Tokens) Authenticate(header string) (Caller, error) {
	scheme, token, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return Caller{}, fault.Unauthenticated.Errorf("send a token in the header Authorization: Bearer TOKEN")
	}
	caller, ok := t.callers[sha256.Sum256([]byte(strings.TrimSpace(token)))]
	if !ok {
		return Caller{}, fault.Unauthenticated.Errorf("the token is not valid")
	}
	return caller, nil
}

// Authorize returns the caller of an RPC, if it may make that call.
func (t *Tokens) Authorize(method, header string) (Caller, error) {
	needed, ok := rules[method]
	if needed == Anyone {
		return Caller{Name: "anonymous", Role: Anyone}, nil
	}
	caller, err := t.Authenticate(header)
	if err == nil && (!ok || caller.Role != needed) {
		err = fault.PermissionDenied.Errorf("the role %s may not call %s", caller.Role, method)
	}
	return caller, err
}
