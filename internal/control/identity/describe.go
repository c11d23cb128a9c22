package identity

import (
	"fmt"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// Describe puts a conflict in words for a customer, who is not told the names of others' machines. The site's
// staff are the customer "".
func (c Conflict) Describe(customerID string) string {
	rival := "machine " + c.RivalID
	if customerID != "" && customerID != c.RivalCustomerID {
		rival = "another machine"
	}
	switch {
	case c.Field == Network && c.RivalField == Network:
		return "an address in its network is also that of " + rival
	case c.Field == Network:
		return fmt.Sprintf("an address in its network is the %s of %s", c.RivalField, rival)
	case c.RivalField == Network:
		return fmt.Sprintf("its %s is an address in the network of %s", c.Field, rival)
	case c.Field != c.RivalField:
		return fmt.Sprintf("its %s is the %s of %s", c.Field, c.RivalField, rival)
	}
	return fmt.Sprintf("its %s is also that of %s", c.Field, rival)
}

// Describe names one rival for each contested field.
func Describe(conflicts []Conflict, customerID string) string {
	sameField := func(a, b Conflict) bool { return a.Field == b.Field }
	onePerField := slices.CompactFunc(slices.Clone(conflicts), sameField)
	var parts []string
	for _, conflict := range onePerField {
		parts = append(parts, conflict.Describe(customerID))
	}
	return strings.Join(parts, "; ")
}

// Mark returns the condition for a machine with some conflicts, which must be in the order of their fields.
func Mark(machine *v1.Machine, conflicts []Conflict) *v1.Condition {
	reasons := map[Field]string{
		BMC:        "SameBMC",
		ProviderID: "SameProviderID",
		SSH:        "SameAddress",
		IP:         "SameAddress",
		Network:    "SameAddress",
		Serial:     "SameSerial",
		Hostname:   "SameHostname",
	}
	return &v1.Condition{
		Type:    providers.IdentityConflict,
		Status:  true,
		Reason:  reasons[conflicts[0].Field],
		Message: Describe(conflicts, machine.GetSpec().GetCustomerId()),
	}
}
