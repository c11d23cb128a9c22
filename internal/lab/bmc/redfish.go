package bmc

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/metalrun/metalrun/internal/process/loop"
)

const systemPath = "/redfish/v1/Systems/1"

// Handler returns the Redfish routes.
func (b *BMC) Handler() http.Handler {
	mux := http.NewServeMux()
	static := func(path, kind, fields string) {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) { resource(w, path, kind, fields) })
	}
	collection := func(path, kind string) {
		members := fmt.Sprintf(`"Members@odata.count": 1, "Members": [{"@odata.id": "%s/1"}]`, path)
		static(path, kind+"Collection."+kind+"Collection", members)
	}
	static("/redfish/v1", "ServiceRoot.v1_5_0.ServiceRoot",
		`"RedfishVersion": "1.6.0", "Systems": {"@odata.id": "/redfish/v1/Systems"}, "Links": {}`)
	collection("/redfish/v1/Systems", "ComputerSystem")
	collection(systemPath+"/EthernetInterfaces", "EthernetInterface")
	static(systemPath+"/EthernetInterfaces/1", "EthernetInterface.v1_4_0.EthernetInterface", fmt.Sprintf(`"MACAddress": %q`, b.MAC))
	if b.MediaFile != "" {
		collection(systemPath+"/VirtualMedia", "VirtualMedia")
		mux.HandleFunc("GET "+drivePath, b.getDrive)
		mux.HandleFunc("POST "+drivePath+"/Actions/VirtualMedia.InsertMedia", b.insertMedia)
		mux.HandleFunc("POST "+drivePath+"/Actions/VirtualMedia.EjectMedia", b.ejectMedia)
	}
	mux.HandleFunc("GET "+systemPath, b.getSystem)
	mux.HandleFunc("PATCH "+systemPath, b.patchSystem)
	mux.HandleFunc("POST "+systemPath+"/Actions/ComputerSystem.Reset", b.reset)

	return b.withFaults(func(w http.ResponseWriter, r *http.Request) {
		r.URL.Path = strings.TrimSuffix(r.URL.Path, "/")
		user, password, _ := r.BasicAuth()
		loggedIn := user == b.Username && password == b.Password
		if !loggedIn && r.URL.Path != "/redfish/v1" {
			refuse(w, http.StatusUnauthorized, "InsufficientPrivilege")
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// withFaults holds a reply back until the request has had its effect, since that may be what takes the link.
func (b *BMC) withFaults(serve http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		b.dropIfSilent(r)
		now := b.activeFaults()
		reply := &heldReply{ResponseWriter: w, status: http.StatusOK}
		if now.failing {
			refuse(reply, http.StatusInternalServerError, "InternalError")
		} else {
			serve(reply, r)
		}
		_ = loop.Pause(r.Context(), now.RepliesAfter, nil) // a caller that has left needs no reply
		b.dropIfSilent(r)
		w.WriteHeader(reply.status)
		_, _ = reply.body.WriteTo(w)
	})
}

// dropIfSilent says nothing until the link is back, and then has forgotten the connection.
func (b *BMC) dropIfSilent(r *http.Request) {
	if silence := b.activeFaults().silentFor; silence > 0 {
		_ = loop.Pause(r.Context(), silence, nil)
		panic(http.ErrAbortHandler)
	}
}

type heldReply struct {
	http.ResponseWriter
	status int
	body   bytes.Buffer
}

func (h *heldReply) WriteHeader(status int)         { h.status = status }
func (h *heldReply) Write(data []byte) (int, error) { return h.body.Write(data) }

func resource(w http.ResponseWriter, at, kind, fields string) {
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"@odata.id": %q, "@odata.type": "#%s", "Id": %[3]q, "Name": %[3]q, %s}`, at, kind, path.Base(at), fields)
}

func refuse(w http.ResponseWriter, code int, id string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	fmt.Fprintf(w, `{"error": {"code": "Base.1.8.%s", "message": %[1]q}}`, id)
}

// bootSettings is called with mu held.
func (b *BMC) bootSettings() (current override, etag string) {
	current = override{
		Target:  cmp.Or(b.override.Target, "None"),
		Enabled: cmp.Or(b.override.Enabled, "Disabled"),
		Mode:    "Legacy",
	}
	if b.UEFI {
		current.Mode = "UEFI"
	}
	return current, fmt.Sprintf(`"%d"`, b.version)
}

func (b *BMC) getSystem(w http.ResponseWriter, _ *http.Request) {
	power := "Off"
	if b.Power.IsOn() {
		power = "On"
	}
	resetTypes := `"On", "ForceOff", "ForceRestart"`
	if b.hasButton() {
		resetTypes += `, "GracefulShutdown"`
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	boot, etag := b.bootSettings()
	w.Header().Set("ETag", etag)
	more := `"SerialConsole": ` + cmp.Or(b.Console, "{}") + ","
	if b.UUID != "" {
		more += fmt.Sprintf(`"UUID": %q,`, b.UUID)
	}
	if b.SKU != "" {
		more += fmt.Sprintf(`"SKU": %q,`, b.SKU)
	}
	if b.Stage != "" {
		more += fmt.Sprintf(`"BootProgress": {"LastState": %q},`, b.Stage)
	}
	if b.MediaFile != "" {
		more += `"VirtualMedia": {"@odata.id": "` + path.Dir(drivePath) + `"},`
	}
	fields := fmt.Sprintf(`
		"SystemType": "Physical", "Manufacturer": "QEMU", "SerialNumber": %q, "PowerState": %q, `+
		`"Status": {"State": "Enabled", "Health": "OK"},
		"Boot": {"BootSourceOverrideTarget": %q, "BootSourceOverrideEnabled": %q, "BootSourceOverrideMode": %q,
			"BootSourceOverrideTarget@Redfish.AllowableValues": ["None", "Pxe", "Hdd", "Cd", "UefiHttp"]},
		"EthernetInterfaces": {"@odata.id": "%[6]s/EthernetInterfaces"},
		"Actions": {"#ComputerSystem.Reset": {"target": "%[6]s/Actions/ComputerSystem.Reset",
			"ResetType@Redfish.AllowableValues": [%[7]s]}}`,
		b.Serial, power, boot.Target, boot.Enabled, boot.Mode, systemPath, resetTypes)
	resource(w, systemPath, "ComputerSystem.v1_13_0.ComputerSystem", more+fields)
}

func (b *BMC) patchSystem(w http.ResponseWriter, r *http.Request) {
	b.mu.Lock()
	current, etag := b.bootSettings()
	b.mu.Unlock()
	patch := struct{ Boot override }{current}
	if err := json.NewDecoder(r.Body).Decode(&patch); err != nil {
		refuse(w, http.StatusBadRequest, "MalformedJSON")
		return
	}
	refusal := b.checkOverride(patch.Boot.Target)
	knownTarget := slices.Contains([]string{"None", "Pxe", "Hdd", "Cd", "UefiHttp"}, patch.Boot.Target)
	knownEnabled := slices.Contains([]string{"Disabled", "Once", "Continuous"}, patch.Boot.Enabled)
	known := knownTarget && knownEnabled && patch.Boot.Mode == current.Mode
	match := r.Header.Get("If-Match")

	switch {
	case match != "" && match != etag:
		refuse(w, http.StatusPreconditionFailed, "PreconditionFailed")
	case errors.Is(refusal, errInPOST):
		refuse(w, http.StatusBadRequest, "UnableToModifyDuringSystemPOST")
	case refusal != nil || !known:
		refuse(w, http.StatusBadRequest, "PropertyValueNotInList")
	default:
		b.mu.Lock()
		defer b.mu.Unlock()
		b.setOverride(patch.Boot)
		w.WriteHeader(http.StatusNoContent)
	}
}

func (b *BMC) reset(w http.ResponseWriter, r *http.Request) {
	var action struct{ ResetType string }
	if err := json.NewDecoder(r.Body).Decode(&action); err != nil {
		refuse(w, http.StatusBadRequest, "MalformedJSON")
		return
	}
	// As real BMCs do, it refuses the state that the machine is already in.
	if b.Power.IsOn() == (action.ResetType == "On") {
		refuse(w, http.StatusConflict, "InvalidOperationForSystemState")
		return
	}
	var err error
	switch action.ResetType {
	case "On", "ForceOff":
		err = b.switchPower(action.ResetType == "On")
	case "ForceRestart":
		b.Power.PowerOff()
		err = b.Power.PowerOn()
	case "GracefulShutdown":
		err = b.pressButton()
	default:
		err = errUnsupported
	}

	switch {
	case errors.Is(err, errUnsupported):
		refuse(w, http.StatusBadRequest, "ActionParameterNotSupported")
	case errors.Is(err, errNotNow):
		refuse(w, http.StatusConflict, "ActionParameterValueConflict")
	case err != nil:
		refuse(w, http.StatusInternalServerError, err.Error())
	default:
		w.WriteHeader(http.StatusNoContent)
	}
}
