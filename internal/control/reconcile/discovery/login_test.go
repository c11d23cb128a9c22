package discovery

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/providers"
)

func TestLoginsAreSentSparingly(t *testing.T) {
	guess := func(password string) login {
		return login{Credential: &v1.Credential{CredentialId: password, Username: "admin", Password: password}}
	}
	ofRoot := func(password string) login {
		return login{Credential: &v1.Credential{CredentialId: password, Username: "root", Password: password}}
	}
	known := func(password string) login {
		return login{Credential: guess(password).Credential, own: true, proven: true}
	}
	was := func(state store.LoginState, password string) login {
		return login{Credential: guess(password).Credential, state: state}
	}
	for name, c := range map[string]struct {
		logins       []login
		failedBefore int
		// The BMC takes the password "right", and "stray" at its second try.
		wantSent    string
		wantRefused bool
	}{
		"in the order given":               {logins: []login{guess("a"), ofRoot("b"), guess("right")}, wantSent: "a b right"},
		"a user's third after a wait":      {logins: []login{guess("a"), guess("b"), guess("right")}, wantSent: "a b wait right"},
		"another user after those":         {logins: []login{guess("a"), guess("b"), ofRoot("right")}, wantSent: "a b right"},
		"earlier failures count":           {logins: []login{guess("a"), guess("b")}, failedBefore: 1, wantSent: "a", wantRefused: true},
		"the machine's own first":          {logins: []login{guess("a"), known("right")}, wantSent: "right"},
		"one that was taken first":         {logins: []login{known("a"), was(store.LoginAccepted, "right")}, wantSent: "right"},
		"a password that has been changed": {logins: []login{known("a"), guess("right")}, wantSent: "a right"},
		"one password under two names":     {logins: []login{guess("a"), guess("a"), guess("right")}, wantSent: "a right"},
		"one that was refused":             {logins: []login{was(store.LoginRefused, "a"), guess("a")}, wantRefused: true},
		"one with no answer last":          {logins: []login{was(store.LoginTried, "a"), guess("right")}, wantSent: "right"},
		"a stray refusal":                  {logins: []login{known("stray")}, wantSent: "stray stray"},
		"no second try that could lock":    {logins: []login{known("a"), guess("b")}, wantSent: "a b", wantRefused: true},
		"no second try for a guess":        {logins: []login{guess("a")}, wantSent: "a", wantRefused: true},
		"no more than three": {
			logins: []login{known("a"), guess("b"), ofRoot("c"), ofRoot("d")}, wantSent: "a b c", wantRefused: true,
		},
	} {
		t.Run(name, func(t *testing.T) {
			var sent []string
			failed := failures{"admin": make([]time.Time, c.failedBefore)}
			err := tryEach(c.logins, failed, func(l login, notBefore time.Time) error {
				again := slices.Contains(sent, l.GetPassword())
				if time.Until(notBefore) > 30*time.Second {
					sent = append(sent, "wait")
				}
				sent = append(sent, l.GetPassword())
				if l.GetPassword() == "right" || (l.GetPassword() == "stray" && again) {
					return nil
				}
				return providers.ErrLoginRefused
			})
			if got := strings.Join(sent, " "); got != c.wantSent || errors.Is(err, providers.ErrLoginRefused) != c.wantRefused {
				t.Errorf("it sent %q, and ended with %v", got, err)
			}
		})
	}
}
