package boot

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func gzipInBase64(text string) string {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = writer.Write([]byte(text))
	_ = writer.Close()
	return base64.StdEncoding.EncodeToString(packed.Bytes())
}

func mimeOf(parts ...string) string {
	const header = "Content-Type: multipart/mixed; boundary=\"a cut\"\nMIME-Version: 1.0\n\n"
	return header + "--a cut\n" + strings.Join(parts, "\n--a cut\n") + "\n--a cut--\n"
}

func TestWhatIsSaidOfUserData(t *testing.T) {
	for name, c := range map[string]struct{ userData, want string }{
		"good":                    {"#cloud-config\nfqdn: {{.Hostname}}.example.com", "<nil> []"},
		"only a header":           {"#cloud-config\n", "<nil> []"},
		"a label that is the lot": {"#cloud-config\n{{.Labels.config}}", "<nil> []"},
		"our variable in a file":  {"#!/bin/sh\ndocker run -h {{.Hostname}} x; rm -f '{{.Hostname}}'", "<nil> []"},

		"Grafana":    {"#cloud-config\na: b\nc: '{{ instance }}'", `user_data: line 3: "instance" means nothing in a template`},
		"Prometheus": {"#!/bin/sh\necho '{{ $labels.job }}'", "set verbatim: true"},
		"Docker":     {"#!/bin/sh\ndocker ps --format '{{.Names}}'", `user_data: line 2: "Names" means nothing in a template`},
		"not YAML":   {"#cloud-config\nusers:\n  - name: ops\n   sudo: ALL\n", "user_data: is not YAML: line 4: "},
		"a list":     {"#cloud-config\n- a", "user_data: line 2: a #cloud-config must be a mapping"},
		"in a part": {
			mimeOf("\n#!/bin/sh", "Content-Type: text/cloud-config\n\na: b\n c: d"),
			"user_data: part 2: is not YAML: line 2: ",
		},
		"in gzip":        {gzipInBase64("#cloud-config\na: b\n c: d"), "user_data: is not YAML: line 3: "},
		"damaged gzip":   {gzipInBase64("#cloud-config\n")[:24], "user_data: its gzip is damaged"},
		"too large gzip": {gzipInBase64(strings.Repeat(" ", 3<<20)), "user_data: it unpacks to more than 2 MiB"},

		"Docker, with our names": {
			"#!/bin/sh\ndocker node ls --format '{{.Hostname}}'",
			"<nil> [user_data: line 2: metalrun fills in {{.Hostname}}; if the braces",
		},
		"all labels":    {"#!/bin/sh\n\necho {{.Labels}}", "<nil> [user_data: line 3: metalrun fills in {{.Labels}}"},
		"no header":     {`{"ignition": {}}`, "<nil> [user_data: cloud-init ignores it, because it has no header"},
		"a near header": {"# cloud-config\na: b", "<nil> [user_data: cloud-init ignores it, because its very first line"},
		"a byte-order mark": {
			"\uFEFF#cloud-config\na: b",
			"<nil> [user_data: cloud-init ignores it, because it starts with a byte-order mark",
		},
		"no MIME-Version": {
			"Content-Type: multipart/mixed; boundary=a\n\n--a--",
			"<nil> [user_data: cloud-init ignores it, because a MIME message needs",
		},
		"jinja with no type": {"## template: jinja\nruncmd: []", "<nil> [user_data: cloud-init ignores a jinja template unless"},
		"a key twice":        {"#cloud-config\nruncmd: [a]\nruncmd: [b]", `<nil> [user_data: line 3: "runcmd" is there twice`},
		"a network":          {"#cloud-config\nnetwork: {version: 2}", `<nil> [user_data: line 2: cloud-init takes no "network"`},
	} {
		profile := &v1.BootProfile{UserData: c.userData}
		err := PrepareProfile(profile)
		got := fmt.Sprint(err, " ", profile.GetWarnings())
		if !strings.Contains(got, c.want) || strings.Contains(got, "boot.facts") {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestWhatIsServedOfUserData(t *testing.T) {
	const jinjaPart = "Content-Type: text/jinja2\n\n## template: jinja\n#!/bin/sh\necho "
	for name, c := range map[string]struct {
		profile *v1.BootProfile
		want    string
	}{
		"verbatim":  {&v1.BootProfile{Verbatim: true, UserData: "#!/bin/sh\n{{.Hostname}} {{ x }}"}, "#!/bin/sh\n{{.Hostname}} {{ x }}"},
		"gzip":      {&v1.BootProfile{UserData: gzipInBase64("#!/bin/sh\n{{ x }}") + "\n"}, "#!/bin/sh\n{{ x }}"},
		"base64":    {&v1.BootProfile{UserData: "IyEvYmluL3No"}, "#!/bin/sh"},
		"only like": {&v1.BootProfile{UserData: "abcd"}, "abcd"},
		"a jinja part beside a template": {
			&v1.BootProfile{UserData: mimeOf(jinjaPart+"{{ v1.x }}", "\n#!/bin/sh\necho {{.Hostname}}")},
			mimeOf(jinjaPart+"{{ v1.x }}", "\n#!/bin/sh\necho h"),
		},
		"a jinja part that the first release took": {
			&v1.BootProfile{UserData: mimeOf(jinjaPart + `{{.Hostname}} {{"{{"}} v1.x }}`)}, mimeOf(jinjaPart + "h {{ v1.x }}"),
		},
	} {
		if err := PrepareProfile(c.profile); err != nil {
			t.Fatal(name, err)
		}
		m := Machine{Entry: entry(), Own: Compile(c.profile)}
		if got, err := m.CloudInit("user-data"); err != nil || string(got) != c.want {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestWhatTheFirstReleaseStoredIsServedAsItWasAndWarnedOf(t *testing.T) {
	for userData, warning := range map[string]string{
		gzipInBase64("#!/bin/sh"):    "save the profile again",
		"#cloud-config\na: b\n c: d": "is not YAML: line 3",
	} {
		m := Machine{Entry: entry(), Own: Compile(&v1.BootProfile{ProfileId: "old", UserData: userData})}
		served, _ := m.CloudInit("user-data")
		warnings, err := m.Review(true)
		if err != nil || string(served) != userData || !strings.Contains(fmt.Sprint(warnings), warning) {
			t.Errorf("%q was served as %q, with %v, %v", userData, served, warnings, err)
		}
	}
}

func TestOnlyAProfilesOwnTextNamesIPXESettings(t *testing.T) {
	profile := &v1.BootProfile{
		KernelUri:  "http://${next-server}/k",
		InitrdUris: []string{"/${buildarch}.img"},
		Cmdline: "BOOTIF=01-${netX/mac:hexhyp} url=http://h/?uuid=${uuid}&mac=${mac:hexhyp} " +
			"{{.Labels.a}}${unset}{{.Labels.b}}{{.Labels.c}}\n",
	}
	if err := PrepareProfile(profile); err != nil {
		t.Fatal(err)
	}
	const want = "BOOTIF=01-${netX/mac:hexhyp} url=http://h/?uuid=${uuid}&mac=${mac:hexhyp} x${unset}yz ||"
	for labels, allowed := range map[[3]string]bool{
		{"x", "y", "z"}:     true,
		{"${uuid}", "", ""}: false,
		{"", "$", "{uuid}"}: false,
		{"$", "{uuid}", ""}: false,
	} {
		m := Machine{Entry: entry("a", labels[0], "b", labels[1], "c", labels[2]), Own: Compile(profile)}
		script, err := m.Script("", Edge{})
		if (err == nil) != allowed || (allowed && !strings.Contains(string(script), want)) {
			t.Errorf("labels %q gave %v:\n%s", labels, err, script)
		}
	}
}

func TestAPathWithAColonGetsItsEdge(t *testing.T) {
	profile := &v1.BootProfile{KernelUri: "/files/{{.MAC}}/k", InitrdUris: []string{"/files/i?${mac}"}}
	m := Machine{Entry: entry(), Own: Compile(profile)}
	script, err := m.Script("", Edge{Addr: "edge:80"})
	for _, want := range []string{"kernel http://edge:80/files/52:54:00:12:34:56/k ", " http://edge:80/files/i?${mac} "} {
		if err != nil || !strings.Contains(string(script), want) {
			t.Errorf("%v; want %q in:\n%s", err, want, script)
		}
	}
}
