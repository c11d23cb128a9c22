package redfish

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/metalrun/metalrun/providers"
)

// replay serves a recording of a real BMC, and changes it as resets and overrides arrive.
type replay struct {
	t    *testing.T
	mu   sync.Mutex
	tree map[string]map[string]json.RawMessage
	// imported is the last profile that an iDRAC was given.
	imported string
}

func (p *replay) serve(w http.ResponseWriter, r *http.Request) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	path, action, _ := strings.Cut(strings.TrimSuffix(r.URL.Path, "/"), "/Actions/")
	resource := p.tree[path]
	if resource == nil {
		resource = p.tree[path+"/"]
	}
	var request struct {
		ResetType string
		Boot      map[string]json.RawMessage
		Image     *string

		ImportBuffer string
	}
	_ = json.NewDecoder(r.Body).Decode(&request) // a GET has no body

	switch {
	case resource == nil:
		http.NotFound(w, r)
	case r.Method == http.MethodPost && action == "ComputerSystem.Reset" && bytes.Contains(resource["Actions"], []byte(r.URL.Path)):
		stateAfter := map[string]string{"On": `"On"`, "ForceOff": `"Off"`}
		resource["PowerState"] = []byte(stateAfter[request.ResetType])
	case strings.HasSuffix(action, ".ImportSystemConfiguration") && bytes.Contains(resource["Actions"], []byte(r.URL.Path+`"`)):
		p.imported = request.ImportBuffer
	case resource["MediaTypes"] != nil && r.Method != http.MethodGet:
		// A drive takes the actions that it lists, or a PATCH.
		if r.Method == http.MethodPost && !bytes.Contains(resource["Actions"], []byte(r.URL.Path+`"`)) {
			http.Error(w, "not so", http.StatusMethodNotAllowed)
			return true
		}
		resource["Image"], _ = json.Marshal(request.Image)
		resource["Inserted"], _ = json.Marshal(request.Image != nil)
	case r.Method == http.MethodPatch:
		var boot map[string]json.RawMessage
		_ = json.Unmarshal(resource["Boot"], &boot) // without one, every field is refused
		for name, value := range request.Boot {
			allowed := boot[name+"@Redfish.AllowableValues"]
			if boot[name] == nil || (allowed != nil && !bytes.Contains(allowed, value)) {
				http.Error(w, name, http.StatusBadRequest)
				return true
			}
			boot[name] = value
		}
		resource["Boot"], _ = json.Marshal(boot)
	case r.Method == http.MethodGet:
		_ = json.NewEncoder(w).Encode(resource)
	default:
		p.t.Errorf("%s %s is not in the recording", r.Method, r.URL.Path)
	}
	return true
}

// The recordings are of real servers, and are not part of this repository.
func TestRecordedServers(t *testing.T) {
	files, _ := filepath.Glob("../../../shared/redfish/*.json")
	if len(files) == 0 {
		t.Skip("there are no recordings in ../shared/redfish")
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			ctx := t.Context()
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			recording := &replay{t: t}
			if err := json.Unmarshal(text, &recording.tree); err != nil {
				t.Fatal(err)
			}
			b, _ := newBMC(t, recording.serve)
			found, err := b.Inspect(ctx)
			if err != nil || strings.Contains(b.systemPath, "Baseboard") || len(found.GetCpus()) == 0 {
				t.Fatalf("%s: %v, %v", b.systemPath, found, err)
			}

			offErr := b.PowerOff(ctx)
			wasOn, _ := b.IsOn(ctx)
			err = errors.Join(offErr, b.BootOnce(ctx, providers.BootPXE), b.BootOnce(ctx, providers.BootDisk), b.PowerOn(ctx))
			if err != nil {
				t.Fatal(err)
			}
			if isOn, _ := b.IsOn(ctx); wasOn || !isOn {
				t.Errorf("the power was %v after off, and %v after on", wasOn, isOn)
			}
			state, _ := json.Marshal(recording.tree)
			toDisk := bytes.Contains(state, []byte(`"BootSourceOverrideTarget":"Hdd"`))
			once := bytes.Contains(state, []byte(`"BootSourceOverrideEnabled":"Once"`))
			if !toDisk || !once {
				t.Error("the override is not set")
			}

			const iso = "http://edge/media/m.iso"
			mounted := func() bool {
				state, _ := json.Marshal(recording.tree)
				return bytes.Contains(state, []byte(iso))
			}
			err = errors.Join(b.InsertMedia(ctx, iso), b.InsertMedia(ctx, iso), b.BootOnce(ctx, providers.BootCD))
			if err != nil || !mounted() {
				t.Errorf("virtual media: %v", err)
			}
			isDell := strings.HasPrefix(filepath.Base(file), "dell")
			if isDell != strings.Contains(recording.imported, "VCD-DVD") {
				t.Errorf("the imported profile is %q", recording.imported)
			}
			if err := b.EjectMedia(ctx, iso); err != nil || mounted() {
				t.Errorf("eject: %v", err)
			}
			systems, err := b.Systems(ctx)
			listsLinkToBMC := strings.Contains(fmt.Sprint(found.GetNics()), "ToManager")
			if err != nil || len(systems) != 1 || len(systems[0].MACs) != len(found.GetNics()) || listsLinkToBMC {
				t.Errorf("discovery gives %v, %v; the NICs are %v", systems, err, found.GetNics())
			}
			route, err := b.FindConsole(ctx)
			vendor, _, _ := strings.Cut(filepath.Base(file), "-")
			consoles := map[string]string{"dell": "", "nvidia": "ssh", "hpe": "ipmi", "lenovo": "ipmi", "supermicro": "ipmi"}
			want, known := consoles[vendor]
			if known && route.Protocol != want {
				t.Errorf("the console is %+v: %v", route, err)
			}
		})
	}
}
