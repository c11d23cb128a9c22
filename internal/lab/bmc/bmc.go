// Package bmc is the Redfish service of a lab machine.
package bmc

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"time"
)

// Power is the machine behind a BMC.
type Power interface {
	IsOn() bool
	PowerOn() error
	PowerOff()
}

// BMC serves one machine over HTTPS.
type BMC struct {
	Power              Power
	Username, Password string
	Serial, MAC        string
	UEFI               bool
	// MediaFile is where a mounted ISO is kept. Without it the BMC has no virtual drive.
	MediaFile string
	// Console, if set, is the JSON of the system's SerialConsole.
	Console string

	mu       sync.Mutex
	override override
	version  int
	mediaURL string
}

type override struct {
	Target  string `json:"BootSourceOverrideTarget"`
	Enabled string `json:"BootSourceOverrideEnabled"`
	Mode    string `json:"BootSourceOverrideMode"`
}

const systemPath = "/redfish/v1/Systems/1"

// TakeOverride is called by firmware at each boot. It returns "Pxe", "UefiHttp", "Cd", "Hdd" or "".
func (b *BMC) TakeOverride() (target string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.override.Enabled == "Once" || b.override.Enabled == "Continuous" {
		target = b.override.Target
	}
	if b.override.Enabled == "Once" {
		b.override, b.version = override{}, b.version+1
	}
	return target
}

// Listen serves on an address with a new self-signed certificate, until the server is closed.
func (b *BMC) Listen(addr string) (*http.Server, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "lab BMC"}, NotBefore: time.Now(), NotAfter: time.Now().AddDate(1, 0, 0)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	listener, err := tls.Listen("tcp", addr, &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}}})
	if err != nil {
		return nil, err
	}
	server := &http.Server{Addr: listener.Addr().String(), Handler: b.Handler(), ErrorLog: log.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(listener) }() // ends at Close
	return server, nil
}

// Handler returns the Redfish routes.
func (b *BMC) Handler() http.Handler {
	mux := http.NewServeMux()
	static := func(path, kind, fields string) {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) { resource(w, path, kind, fields) })
	}
	collection := func(path, kind string) {
		static(path, kind+"Collection."+kind+"Collection", fmt.Sprintf(`"Members@odata.count": 1, "Members": [{"@odata.id": "%s/1"}]`, path))
	}
	static("/redfish/v1", "ServiceRoot.v1_5_0.ServiceRoot", `"RedfishVersion": "1.6.0", "Systems": {"@odata.id": "/redfish/v1/Systems"}, "Links": {}`)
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

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.URL.Path = strings.TrimSuffix(r.URL.Path, "/")
		if user, password, _ := r.BasicAuth(); r.URL.Path != "/redfish/v1" && (user != b.Username || password != b.Password) {
			refuse(w, http.StatusUnauthorized, "InsufficientPrivilege")
			return
		}
		mux.ServeHTTP(w, r)
	})
}

func resource(w http.ResponseWriter, at, kind, fields string) {
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"@odata.id": %q, "@odata.type": "#%s", "Id": %[3]q, "Name": %[3]q, %s}`, at, kind, path.Base(at), fields)
}

func refuse(w http.ResponseWriter, code int, id string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	fmt.Fprintf(w, `{"error": {"code": "Base.1.8.%s", "message": %[1]q}}`, id)
}

// boot is called with mu held.
func (b *BMC) boot() (current override, etag string) {
	current = override{cmp.Or(b.override.Target, "None"), cmp.Or(b.override.Enabled, "Disabled"), "Legacy"}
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
	b.mu.Lock()
	defer b.mu.Unlock()
	boot, etag := b.boot()
	w.Header().Set("ETag", etag)
	more := `"SerialConsole": ` + cmp.Or(b.Console, "{}") + ","
	if b.MediaFile != "" {
		more += `"VirtualMedia": {"@odata.id": "` + path.Dir(drivePath) + `"},`
	}
	resource(w, systemPath, "ComputerSystem.v1_13_0.ComputerSystem", more+fmt.Sprintf(`
		"SystemType": "Physical", "Manufacturer": "QEMU", "SerialNumber": %q, "PowerState": %q, "Status": {"State": "Enabled", "Health": "OK"},
		"Boot": {"BootSourceOverrideTarget": %q, "BootSourceOverrideEnabled": %q, "BootSourceOverrideMode": %q,
			"BootSourceOverrideTarget@Redfish.AllowableValues": ["None", "Pxe", "Hdd", "Cd", "UefiHttp"]},
		"EthernetInterfaces": {"@odata.id": "%[6]s/EthernetInterfaces"},
		"Actions": {"#ComputerSystem.Reset": {"target": "%[6]s/Actions/ComputerSystem.Reset",
			"ResetType@Redfish.AllowableValues": ["On", "ForceOff", "ForceRestart"]}}`,
		b.Serial, power, boot.Target, boot.Enabled, boot.Mode, systemPath))
}

func (b *BMC) patchSystem(w http.ResponseWriter, r *http.Request) {
	b.mu.Lock()
	defer b.mu.Unlock()
	current, etag := b.boot()
	patch := struct{ Boot override }{current}
	switch match := r.Header.Get("If-Match"); {
	case match != "" && match != etag:
		refuse(w, http.StatusPreconditionFailed, "PreconditionFailed")
	case json.NewDecoder(r.Body).Decode(&patch) != nil:
		refuse(w, http.StatusBadRequest, "MalformedJSON")
	case !slices.Contains([]string{"None", "Pxe", "Hdd", "Cd", "UefiHttp"}, patch.Boot.Target) || patch.Boot.Mode != current.Mode ||
		!slices.Contains([]string{"Disabled", "Once", "Continuous"}, patch.Boot.Enabled):
		refuse(w, http.StatusBadRequest, "PropertyValueNotInList")
	default:
		b.override, b.version = patch.Boot, b.version+1
		w.WriteHeader(http.StatusNoContent)
	}
}

func (b *BMC) reset(w http.ResponseWriter, r *http.Request) {
	var action struct{ ResetType string }
	if json.NewDecoder(r.Body).Decode(&action) != nil || !slices.Contains([]string{"On", "ForceOff", "ForceRestart"}, action.ResetType) {
		refuse(w, http.StatusBadRequest, "ActionParameterNotSupported")
		return
	}
	// As real BMCs do, it refuses the state that the machine is already in.
	if b.Power.IsOn() == (action.ResetType == "On") {
		refuse(w, http.StatusConflict, "InvalidOperationForSystemState")
		return
	}
	b.Power.PowerOff()
	if action.ResetType != "ForceOff" {
		if err := b.Power.PowerOn(); err != nil {
			refuse(w, http.StatusInternalServerError, err.Error())
			return
		}
	}
	w.WriteHeader(http.StatusNoContent)
}
