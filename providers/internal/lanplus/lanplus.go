// Package lanplus finds the cipher suite and the privilege with which a BMC takes an IPMI login, for both IPMI drivers.
package lanplus

import (
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/metalrun/metalrun/providers"
)

// Privilege is a privilege level, by its number in IPMI.
type Privilege uint8

// The levels that can switch the power.
const (
	Operator      Privilege = 3
	Administrator Privilege = 4
)

func (p Privilege) String() string {
	if p == Operator {
		return "OPERATOR"
	}
	return "ADMINISTRATOR"
}

// Terms are what a login asks for.
type Terms struct {
	Suite     uint8
	Privilege Privilege
}

// Why a login failed, where other terms or another try may do better.
var (
	ErrSuite     = errors.New("it does not take the cipher suite")
	ErrPrivilege = errors.New("it does not grant the privilege")
	ErrSilence   = errors.New("no answer")
)

// What is tried for each value of the endpoint's options cipher and privilegelevel. Suite 17 is all that some BMCs
// offer, and 3 all that older ones do. Asking which they have hangs some, and a suite with no cipher is never used.
var (
	suitesByOption     = map[string][]uint8{"": {17, 3}, "17": {17}, "3": {3}}
	privilegesByOption = map[string][]Privilege{"": {Administrator, Operator}, "ADMINISTRATOR": {Administrator}, "OPERATOR": {Operator}}
)

// choices returns the terms to try, in order.
func choices(options url.Values, agreed Terms) ([]Terms, error) {
	suites, ok := suitesByOption[options.Get("cipher")]
	if !ok {
		return nil, providers.Permanent(errors.New("the cipher in spec.bmc_endpoint must be 17 or 3"))
	}
	privileges, ok := privilegesByOption[strings.ToUpper(options.Get("privilegelevel"))]
	if !ok {
		return nil, providers.Permanent(errors.New("the privilegelevel in spec.bmc_endpoint must be ADMINISTRATOR or OPERATOR"))
	}
	var all []Terms
	for _, suite := range suites {
		for _, privilege := range privileges {
			all = append(all, Terms{suite, privilege})
		}
	}
	if i := slices.Index(all, agreed); i > 0 {
		all[0], all[i] = all[i], all[0]
	}
	return all, nil
}

// Negotiate calls try with the terms that an endpoint's options allow, those last agreed first, until the terms are not
// what it fails for.
func Negotiate[Result any](options url.Values, agreed Terms, try func(Terms) (Result, error)) (Result, error) {
	var result Result
	left, err := choices(options, agreed)
	if err != nil {
		return result, err
	}
	var silence error
	for len(left) > 0 {
		asked := left[0]
		result, err = try(asked)
		switch {
		case errors.Is(err, ErrSuite):
			left = slices.DeleteFunc(left, func(other Terms) bool { return other.Suite == asked.Suite })
		case errors.Is(err, ErrPrivilege):
			left = slices.DeleteFunc(left, func(other Terms) bool { return other.Privilege == asked.Privilege })
		default:
			return result, err
		}
		if errors.Is(err, ErrSilence) {
			silence = err
		}
	}
	if silence != nil {
		return result, silence // those terms might have been taken
	}
	return result, err
}
