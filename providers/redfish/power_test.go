package redfish

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/metalrun/metalrun/providers"
)

// saying is a BMC whose system has some fields.
func saying(fields string) quirk {
	return func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path != "/redfish/v1/Systems/1" {
			return false
		}
		fmt.Fprintf(w, `{"Actions": {"#ComputerSystem.Reset": {"target": "/reset"}}, %s}`, fields)
		return true
	}
}

func TestWhatASystemSaysOfItsBoot(t *testing.T) {
	for fields, want := range map[string]string{
		`"PowerState": "PoweringOff"`: "true 0 <nil>",
		`"PowerState": "Off"`:         "false 0 <nil>",
		`"PowerState": null`:          `false 0 BMC of m: it gives the power state as ""`,
		`"PowerState": "On", "BootProgress": {"LastState": "OSRunning"}`:                            "true 2 <nil>",
		`"PowerState": "On", "BootProgress": {"LastState": "SystemHardwareInitializationComplete"}`: "true 0 <nil>",
		`"PowerState": "On", "Oem": {"Hpe": {"PostState": "InPostDiscoveryComplete"}}`:              "true 1 <nil>",
	} {
		t.Run(fields, func(t *testing.T) {
			b, _ := newBMC(t, saying(fields))
			stage, _ := b.BootStage(t.Context())
			on, err := b.IsOn(t.Context())
			if got := fmt.Sprintf("%v %v %v", on, stage, err); got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		})
	}
}

func TestOnlyACertainRefusalOfPowerIsPermanent(t *testing.T) {
	for _, c := range []struct {
		status    int
		id        string
		permanent bool
		// posts is how often the command may be sent.
		posts int32
	}{
		{http.StatusForbidden, "InsufficientPrivilege", true, 1},
		{http.StatusForbidden, "AccessDenied", true, 1},
		{http.StatusBadRequest, "ActionParameterValueNotInList", true, 1},
		{http.StatusBadRequest, "InvalidOperationForSystemState", false, requestTries},
		{http.StatusConflict, "SomeVendorsOwnWords", false, 1},
		{http.StatusInternalServerError, "InternalError", false, 1},
		{http.StatusGatewayTimeout, "ItMayHaveWorked", false, 1},
	} {
		t.Run(c.id, func(t *testing.T) {
			var posts atomic.Int32
			b, _ := newBMC(t, func(w http.ResponseWriter, r *http.Request) bool {
				if r.Method != http.MethodPost {
					return false
				}
				posts.Add(1)
				http.Error(w, `{"error": {"code": "Base.1.8.`+c.id+`"}}`, c.status)
				return true
			})
			err := b.PowerOn(t.Context())
			if !strings.Contains(fmt.Sprint(err), c.id) || providers.IsPermanent(err) != c.permanent || posts.Load() != c.posts {
				t.Fatalf("got %v after %d commands; permanent is %v", err, posts.Load(), providers.IsPermanent(err))
			}
		})
	}
}
