package redfish

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/metalrun/metalrun/providers"
)

const (
	plainISO  = "http://edge/media/m.iso"
	secureISO = "https://edge/media/m.iso"
)

// vendorBMC has two virtual drives, and those habits of real BMCs that a test turns on.
type vendorBMC struct {
	// model makes it an iDRAC. Its attributes are linked from the 14th generation on.
	model string
	// openBMC has it mount only https, and keep drive 1 for browsers.
	openBMC bool
	// listsOneAction has a drive list only the action that applies.
	listsOneAction bool
	// odd sees each request first.
	odd quirk

	mu          sync.Mutex
	power       string
	boot        override
	images      map[string]string
	firstDevice string
	jobStatus   string
	imports     int
}

func (v *vendorBMC) driver(t *testing.T) *BMC {
	v.power = "Off"
	v.firstDevice = "Normal"
	v.jobStatus = "OK"
	v.images = map[string]string{}
	b, _ := newBMC(t, v.serve)
	return b
}

var importedDevice = regexp.MustCompile(`"iDRAC.Embedded.1">.*#BootOnce">Enabled<.*#FirstBootDevice">([^<]+)<`)

func (v *vendorBMC) serve(w http.ResponseWriter, r *http.Request) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.odd != nil && v.odd(w, r) {
		return true
	}
	var request struct {
		Boot                                *override
		Attributes                          map[string]string
		Image, ImportBuffer, HostPowerState string
		ShareParameters                     struct{ Target any }
	}
	_ = json.NewDecoder(r.Body).Decode(&request) // a GET has no body
	id := path.Base(r.URL.Path)

	switch r.Method + " " + strings.TrimRight(r.URL.Path, "12") {
	case "GET /redfish/v1/Systems/":
		maker := "Other"
		if v.model != "" {
			maker = "Dell Inc."
		}
		boot, _ := json.Marshal(v.boot)
		fmt.Fprintf(w, `{"Manufacturer": %q, "PowerState": %q, "Boot": %s, "Links": {"ManagedBy": [{"@odata.id": "/manager"}]},
			"Actions": {"#ComputerSystem.Reset": {"target": "/reset"}}}`, maker, v.power, boot)
	case "PATCH /redfish/v1/Systems/":
		v.boot = *request.Boot
	case "GET /manager":
		attributes := `{"@odata.id": "/attributes/System.Embedded.1"}, {"@odata.id": "/attributes/iDRAC.Embedded.1"}`
		if v.model < "14G" {
			attributes = ""
		}
		fmt.Fprintf(w, `{"Id": "iDRAC.Embedded.1", "Model": %q, "VirtualMedia": {"@odata.id": "/drives"},
			"Links": {"Oem": {"Dell": {"DellAttributes": [%s]}}}, "Actions": {"Oem": {
			"#OemManager.ImportSystemConfigurationPreview": {"target": "/preview"},
			"#OemManager.ImportSystemConfiguration": {"target": "/import"}}}}`, v.model, attributes)
	case "GET /attributes/iDRAC.Embedded.":
		fmt.Fprintf(w, `{"Attributes": {"ServerBoot.1.FirstBootDevice": %q, "ServerBoot.1.BootOnce": "Enabled"}}`, v.firstDevice)
	case "PATCH /attributes/iDRAC.Embedded.":
		v.firstDevice = request.Attributes["ServerBoot.1.FirstBootDevice"]
	case "POST /import":
		if _, isList := request.ShareParameters.Target.([]any); isList != (v.model >= "17G") {
			http.Error(w, "PropertyValueTypeError", http.StatusBadRequest)
			break
		}
		v.imports++
		v.firstDevice = importedDevice.FindStringSubmatch(request.ImportBuffer)[1]
		v.power = "On"
		if request.HostPowerState == "Off" {
			v.power = "Off"
		}
		w.Header().Set("Location", "/job")
		w.WriteHeader(http.StatusAccepted)
	case "GET /job":
		fmt.Fprintf(w, `{"TaskState": "Completed", "TaskStatus": %q}`, v.jobStatus)
	case "GET /drives":
		fmt.Fprint(w, `{"Members": [{"@odata.id": "/drives/1"}, {"@odata.id": "/drives/2"}]}`)
	case "GET /drives/":
		v.writeDrive(w, id)
	case "PATCH /drives/":
		http.Error(w, "OperationNotAllowed", http.StatusMethodNotAllowed)
	case "POST /eject/":
		delete(v.images, id)
	case "POST /insert/":
		if v.openBMC && !strings.HasPrefix(request.Image, "https://") {
			http.Error(w, "ResourceAtUriInUnknownFormat", http.StatusBadRequest)
			break
		}
		v.images[id] = request.Image
	default:
		return false
	}
	return true
}

func (v *vendorBMC) writeDrive(w http.ResponseWriter, id string) {
	full := v.images[id] != ""
	actions := map[string]action{}
	oem := map[string]string{}
	if full || !v.listsOneAction {
		actions["#VirtualMedia.EjectMedia"] = action{"/eject/" + id}
	}
	if v.openBMC && id == "1" {
		oem["WebSocketEndpoint"] = "/nbd/0"
	} else if !full || !v.listsOneAction {
		actions["#VirtualMedia.InsertMedia"] = action{"/insert/" + id}
	}
	_ = json.NewEncoder(w).Encode(map[string]any{
		"MediaTypes": []string{"CD"}, "Image": v.images[id], "Inserted": full, "Actions": actions, "Oem": map[string]any{"OpenBMC": oem},
	})
}

// answering gives one reply to the requests whose method and path begin with a prefix.
func answering(prefix string, status int, body string) quirk {
	return func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.HasPrefix(r.Method+" "+r.URL.Path, prefix) {
			return false
		}
		w.WriteHeader(status)
		fmt.Fprint(w, body)
		return true
	}
}

func TestMediaTargetInTheEndpointIsHonoured(t *testing.T) {
	for _, model := range []string{"", "15G Monolithic"} {
		t.Run(model, func(t *testing.T) {
			v := &vendorBMC{model: model}
			b := v.driver(t)
			b.Endpoint.Options.Set("cd", "RemoteDrive")
			err := b.BootOnce(t.Context(), providers.BootCD)
			if err != nil || v.boot.Target != "RemoteDrive" || v.firstDevice != "Normal" {
				t.Fatalf("%v; the override is %v, and Dell's %s", err, v.boot, v.firstDevice)
			}
		})
	}
}

func TestMediaOnAnIDRAC(t *testing.T) {
	for name, c := range map[string]struct {
		model, power string
		odd          quirk
		imports      bool
	}{
		"8, off":             {model: "13G Monolithic", power: "Off", imports: true},
		"8, on":              {model: "13G Monolithic", power: "On", imports: true},
		"9":                  {model: "15G Monolithic", power: "Off"},
		"10":                 {model: "17G Monolithic", power: "On"},
		"10 without a PATCH": {model: "17G Monolithic", power: "Off", imports: true, odd: answering("PATCH /attributes", 405, "")},
	} {
		t.Run(name, func(t *testing.T) {
			v := &vendorBMC{model: c.model, odd: c.odd}
			b := v.driver(t)
			ctx := t.Context()
			v.power = c.power
			if err := b.BootOnce(ctx, providers.BootPXE); err != nil || v.imports > 0 {
				t.Fatalf("PXE gave %v after %d imports", err, v.imports)
			}
			err := errors.Join(b.InsertMedia(ctx, plainISO), b.BootOnce(ctx, providers.BootCD), b.BootOnce(ctx, providers.BootCD))
			if err != nil || v.firstDevice != "VCD-DVD" || v.boot.Enabled != "Disabled" {
				t.Fatalf("%v; the first device is %s, and the override %v", err, v.firstDevice, v.boot)
			}
			if err := b.BootOnce(ctx, providers.BootDisk); err != nil || v.firstDevice != "Normal" || v.boot.Target != providers.BootDisk {
				t.Fatalf("%v; for the disk the first device is %s, and the override %v", err, v.firstDevice, v.boot)
			}
			if v.power != c.power || (v.imports > 0) != c.imports {
				t.Errorf("the power is %s after %d imports", v.power, v.imports)
			}
		})
	}
}

func TestMediaBootThatAnIDRACDoesNotTake(t *testing.T) {
	failedJob := `{"TaskState": "Completed", "TaskStatus": "Critical"}`
	for name, c := range map[string]struct {
		model, want string
		odd         quirk
		permanent   bool
	}{
		"ignored":      {model: "15G", want: "ignored", odd: answering("PATCH /attributes", 200, "")},
		"a failed job": {model: "13G", want: "job /job failed", odd: answering("GET /job", 200, failedJob)},
		"another job":  {model: "13G", want: "job queue", odd: answering("POST /import", 400, "IDRAC.2.3.LC068")},
		"no privilege": {model: "13G", want: "?cd=Cd", odd: answering("POST /import", 403, "InsufficientPrivilege"), permanent: true},
	} {
		t.Run(name, func(t *testing.T) {
			v := &vendorBMC{model: c.model, odd: c.odd}
			err := v.driver(t).BootOnce(t.Context(), providers.BootCD)
			if !strings.Contains(fmt.Sprint(err), c.want) || providers.IsPermanent(err) != c.permanent {
				t.Fatalf("got %v", err)
			}
		})
	}
}

func TestMediaGoesOnlyIntoTheDriveThatAnIDRAC10Boots(t *testing.T) {
	v := &vendorBMC{model: "17G Monolithic", odd: answering("POST /insert/1", 500, "")}
	if err := v.driver(t).InsertMedia(t.Context(), plainISO); !errors.Is(err, providers.ErrMediaRefused) || len(v.images) > 0 {
		t.Fatalf("%v; it holds %v", err, v.images)
	}
}

func TestMediaOnOpenBMC(t *testing.T) {
	v := &vendorBMC{openBMC: true}
	b := v.driver(t)
	v.images["1"] = "from a browser"
	err := b.InsertMedia(t.Context(), plainISO)
	if !errors.Is(err, providers.ErrMediaRefused) || !strings.Contains(err.Error(), "https media_url") {
		t.Errorf("over HTTP, got %v", err)
	}
	if err := b.InsertMedia(t.Context(), secureISO); err != nil || v.images["1"] != "from a browser" || v.images["2"] != secureISO {
		t.Errorf("%v; it holds %v", err, v.images)
	}
}

func TestMediaInsertedTwiceTakesOneDrive(t *testing.T) {
	v := &vendorBMC{listsOneAction: true}
	b := v.driver(t)
	err := errors.Join(b.InsertMedia(t.Context(), plainISO), b.InsertMedia(t.Context(), plainISO))
	if err != nil || v.images["1"] != plainISO {
		t.Fatalf("%v; it holds %v", err, v.images)
	}
}

func TestMediaIsRefusedOnlyByAnAnswer(t *testing.T) {
	hangUp := func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodPost {
			panic(http.ErrAbortHandler)
		}
		return false
	}
	failing := false
	failsFromTheInsertOn := func(w http.ResponseWriter, r *http.Request) bool {
		failing = failing || r.Method == http.MethodPost
		return failing && answering("", 500, "InternalError")(w, r)
	}
	for name, c := range map[string]struct {
		odd                quirk
		refused, permanent bool
	}{
		"it hangs up":            {odd: hangUp},
		"it is busy":             {odd: answering("POST", 503, "")},
		"it fails at everything": {odd: failsFromTheInsertOn},
		"drives are unreadable":  {odd: answering("GET /drives/", 500, "")},
		"drives are cut short":   {odd: answering("GET /drives/", 200, `{"MediaTy`)},
		"it lists no drives yet": {odd: answering("GET /drives", 200, `{}`), refused: true},
		"it cannot fetch it":     {odd: answering("POST", 500, ""), refused: true},
		"it has only floppies":   {odd: answering("GET /drives/", 200, `{"MediaTypes": ["Floppy"]}`), permanent: true},
	} {
		t.Run(name, func(t *testing.T) {
			v := &vendorBMC{odd: c.odd}
			err := v.driver(t).InsertMedia(t.Context(), plainISO)
			if err == nil || errors.Is(err, providers.ErrMediaRefused) != c.refused || providers.IsPermanent(err) != c.permanent {
				t.Fatalf("got %v", err)
			}
		})
	}
}

func TestMediaIsNotCalledEjectedFromAnUnreadDrive(t *testing.T) {
	v := &vendorBMC{odd: answering("GET /drives/", 500, "")}
	if err := v.driver(t).EjectMedia(t.Context(), plainISO); err == nil {
		t.Fatal("got no error")
	}
}

func TestMediaOverHTTPSOnTheLabBMC(t *testing.T) {
	b, service := newBMC(t, nil)
	iso := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer iso.Close()
	if err := b.InsertMedia(t.Context(), iso.URL+"/m.iso"); err != nil || service.Media() != iso.URL+"/m.iso" {
		t.Fatalf("%v; it holds %q", err, service.Media())
	}
}
