package boot

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func entry(labels ...string) *v1.BootEntry {
	e := &v1.BootEntry{
		MachineId:    "m",
		Hostname:     "h",
		InstanceId:   "i",
		Ip:           "192.0.2.1",
		Architecture: "amd64",
		MacAddresses: []string{"52:54:00:12:34:56"},
		Labels:       map[string]string{"role": "r"},
	}
	for pair := range slices.Chunk(labels, 2) {
		e.Labels[pair[0]] = pair[1]
	}
	return e
}

func TestWhatAMachineNetboots(t *testing.T) {
	own := &v1.BootProfile{ProfileId: "own", KernelUri: "http://h/own"}
	data := &v1.BootProfile{ProfileId: "data", UserData: "own data"}
	role := &v1.BootProfile{
		ProfileId:  "role",
		KernelUri:  "/files/{{.Role}}",
		InitrdUris: []string{"/a/initrd", "/b/initrd"},
		UserData:   "role data",
		Cmdline:    "{{.MachineID}} {{.Hostname}} {{.MAC}} {{.IP}} {{.Labels.role}}",
	}
	installing := entry()
	installing.InstallerToken = "secret"
	for name, c := range map[string]struct {
		entry     *v1.BootEntry
		own, role *v1.BootProfile
		want      []string
	}{
		"unknown": {nil, nil, nil, []string{LocalDisk, "no machine has this MAC", "sanboot"}},
		"idle":    {entry(), nil, nil, []string{LocalDisk, "exit 1", "#cloud-config"}},
		"in a run": {installing, own, role, []string{
			Installer, "metalrun.token=TOKEN", "BOOTIF=01-52-54-00-12-34-56", "initrd=initrd",
		}},
		"own":       {entry(), own, role, []string{"kernel http://h/own ", "role data"}},
		"data only": {entry(), data, nil, []string{LocalDisk, "cloud-init only", "own data"}},
		"role": {entry(), data, role, []string{
			"own data", "initrd /a/initrd ||", "initrd --name metalrun-initrd-1 /b/initrd ||",
			"kernel /files/r initrd=initrd initrd=metalrun-initrd-1 m h 52:54:00:12:34:56 192.0.2.1 r " +
				"ds=nocloud-net;s=http://EDGE/cloud-init/m/ ||",
		}},
	} {
		e := Explain("52:54:00:12:34:56", c.entry, c.own, c.role)
		got := fmt.Sprint(e.GetTarget(), e.GetReasons(), e.GetScript(), e.GetUserData())
		for _, want := range c.want {
			if !strings.Contains(got, want) || strings.Contains(got, "secret") {
				t.Errorf("%s: want %q in %s", name, want, got)
			}
		}
	}
}

func TestBadProfilesAreRefused(t *testing.T) {
	bad := map[*v1.BootProfile]string{
		{UserData: "{{.Nope}}"}: "user_data",
		{VendorData: "{{if}}"}:  "vendor_data",
		{MetaData: "- a list"}:  "meta_data",
		{Cmdline: "quiet"}:      "kernel_uri",

		{UserData: "{{range 1000000000}}{{end}}"}:                           "user_data",
		{UserData: `{{define "a"}}{{template "a"}}{{end}}{{template "a"}}`}: "user_data",
		{UserData: `{{printf "%999999d%999999d%999999d" 1 1 1}}`}:           "user_data",

		{KernelUri: "--timeout"}:                          "kernel_uri",
		{KernelUri: "/a b"}:                               "kernel_uri",
		{KernelUri: "/k", InitrdUris: []string{"/i", ""}}: "initrd_uris[1]",
	}
	for _, cmdline := range []string{
		"a\nshell", "a\rb", "a ; shell", "a && shell", "a || shell", "a #b", `a\`,
		"${mac", "${{{.Role}}}", `{{"${mac}"}}`, "{{if false}}\nshell{{end}}", `{{"\n"}}`,
	} {
		bad[&v1.BootProfile{KernelUri: "/k", Cmdline: cmdline}] = "cmdline"
	}
	for profile, field := range bad {
		if err := PrepareProfile(profile); !strings.HasPrefix(fmt.Sprint(err), field+": ") {
			t.Errorf("%v gave %v, want a fault in %s", profile, err, field)
		}
	}
	good := &v1.BootProfile{
		KernelUri:  `/files/{{index .Labels "a/b"}}`,
		Cmdline:    "ds=nocloud;s=http://x/ rack={{.Labels.rack}}",
		UserData:   "{{range $k, $v := .Labels}}{{$k}}: {{quote $v}}{{end}}",
		VendorData: "## template: jinja\n{{ v1.x | upper }}",
	}
	if err := PrepareProfile(good); err != nil {
		t.Error(err)
	}
	m := Machine{Entry: entry(), Own: Compile(good)}
	if got, _ := m.CloudInit("vendor-data"); string(got) != good.GetVendorData() {
		t.Errorf("jinja came out as %q", got)
	}
}

// A label either fails its own machine's script or stays within the kernel's arguments, and in YAML it
// stays the string that it is.
func FuzzLabels(f *testing.F) {
	for _, seed := range []string{"plain", "no", "1e3", "12:34", "a\nshell", "x || shell", "${x}", `"quoted": {a}`, "é\u2028😀"} {
		f.Add(seed)
	}
	profile := Compile(&v1.BootProfile{
		KernelUri: "/k",
		Cmdline:   "x={{.Labels.x}}",
		MetaData:  "own: {{quote .Labels.x}}\ninstance-id: mine",
	})
	isSeparator := func(word string) bool { return word == ";" || word == "||" || word == "&&" }
	f.Fuzz(func(t *testing.T, value string) {
		if !utf8.ValidString(value) {
			return
		}
		m := Machine{Entry: entry("x", value), Role: profile}
		m.Entry.Hostname = value
		if script, err := m.Script("", Edge{}); err == nil {
			line, _ := strings.CutSuffix(strings.Split(string(script), "\n")[3], " || goto retry")
			breaksOut := strings.Contains(line, "${") || slices.ContainsFunc(strings.Fields(line), isSeparator)
			if strings.Count(string(script), "\n") != 10 || breaksOut {
				t.Fatalf("%q gave\n%s", value, script)
			}
		}
		text, err := m.CloudInit("meta-data")
		var got struct {
			Own      any
			ID       any `yaml:"instance-id"`
			Hostname any `yaml:"local-hostname"`
			Labels   struct{ X any }
		}
		err = errors.Join(err, yaml.Unmarshal(text, &got))
		if err != nil || got.Hostname != value || got.Labels.X != value || got.Own != value || got.ID != "mine" {
			t.Fatalf("%q gave %+v, %v\n%s", value, got, err, text)
		}
	})
}
