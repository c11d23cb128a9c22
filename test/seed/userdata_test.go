package seed_test

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/installer/seed"
	"github.com/metalrun/metalrun/test/harness"
)

// consumed is what consume.py prints.
type consumed struct {
	MetaData     string
	User, Vendor struct {
		Config, HostKey string
		Scripts, Hooks  []string
	}
	Warnings []string
	Errors   string
}

func consume(t *testing.T, cloudInit string, files seed.Files) consumed {
	t.Helper()
	result, _ := python[consumed](t, cloudInit, "consume.py", map[string]string{
		"meta-data": files.MetaData, "user-data": files.UserData, "vendor-data": files.VendorData,
	})
	return result
}

// servedFor returns what the edge gives a machine with a profile.
func servedFor(t *testing.T, profile *v1.BootProfile) seed.Files {
	t.Helper()
	if err := boot.PrepareProfile(profile); err != nil {
		t.Fatal(err)
	}
	entry := &v1.BootEntry{MachineId: "u", Hostname: "host", InstanceId: "i", Labels: map[string]string{"rack": "r7"}}
	m := boot.Machine{Own: boot.Compile(profile), Entry: entry}
	file := func(name string) string { return string(harness.Must(m.CloudInit(name))(t)) }
	return seed.Files{MetaData: file("meta-data"), UserData: file("user-data"), VendorData: file("vendor-data")}
}

// onDisk returns what the installer makes of those files, and its host key.
func onDisk(t *testing.T, served seed.Files) (seed.Files, seed.HostKey) {
	t.Helper()
	key := harness.Must(seed.NewHostKey())(t)
	task := &v1.WriteImageTask{SshUser: "metalrun", SshAuthorizedKey: "ssh-ed25519 KEY it's ours"}
	files, _, err := seed.Compose(served, task, "02:00:00:00:00:01", key)
	if err != nil {
		t.Fatal(err)
	}
	return files, key
}

func gzipInBase64(text string) string {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = writer.Write([]byte(text))
	_ = writer.Close()
	return base64.StdEncoding.EncodeToString(packed.Bytes())
}

func mimeOf(parts ...string) string {
	return "Content-Type: multipart/mixed; boundary=cut\nMIME-Version: 1.0\n\n--cut\n" + strings.Join(parts, "\n--cut\n") + "\n--cut--\n"
}

func TestARepavedMachineSeesWhatADisklessOneDoes(t *testing.T) {
	t.Parallel()
	fromSample := func(name string, verbatim bool) *v1.BootProfile {
		_, asJSON := sample(t, "user-data/"+name)
		profile := harness.Parse[*v1.BootProfile](t, "%s", asJSON)
		profile.Verbatim = verbatim
		return profile
	}
	included := filepath.Join(t.TempDir(), "included")
	const jinja = "## template: jinja\n#cloud-config\nfqdn: {{ ds.meta_data.labels.rack }}.example.com\n"
	if err := os.WriteFile(included, []byte(jinja), 0o600); err != nil {
		t.Fatal(err)
	}

	for name, c := range map[string]struct {
		profile *v1.BootProfile
		want    string
	}{
		"none":                 {&v1.BootProfile{}, `"labels": {"rack": "r7"}`},
		"jinja over meta-data": {fromSample("meta-data-jinja", false), "echo host metal/u host"},
		"a jinja part":         {fromSample("multipart-jinja", false), "echo host"},
		"Terraform's":          {fromSample("gzip-base64", false), `{"packages": ["chrony"]}`},
		"Grafana's braces":     {fromSample("literal-braces", true), "{{ instance }}"},
		"Docker's braces":      {fromSample("docker-format", true), "docker ps --format '{{.Labels}}'"},
		"not ASCII": {
			&v1.BootProfile{UserData: "#cloud-config\nfinal_message: é € 😀", VendorData: "#!/bin/sh\r\necho é\r\n"},
			"é € 😀",
		},
		"anchors": {&v1.BootProfile{MetaData: "zone: &z z1\nalias: *z"}, `"alias": "z1"`},
		"a host key of theirs": {
			&v1.BootProfile{UserData: "#cloud-config\nfqdn: a.b\nssh_keys: {ed25519_public: theirs}\nmerge_how: 'dict(no_replace)'"},
			"a.b",
		},
		"includes": {
			&v1.BootProfile{
				UserData:   "#include\nfile://" + included,
				VendorData: mimeOf("Content-Type: text/x-include-url\n\nfile://" + included),
			},
			"r7.example.com",
		},
		"Python 2's MIME": {
			&v1.BootProfile{UserData: "From nobody Mon Jan  1 00:00:00 2024\n" + mimeOf("Content-Type: text/cloud-config\n\nfqdn: a.b")},
			"a.b",
		},
		"an archive": {
			&v1.BootProfile{UserData: "#cloud-config-archive\n- {content: 'fqdn: a.b'}\n- \"#!/bin/sh\\necho\""},
			"a.b",
		},
		"scripts in order": {
			&v1.BootProfile{UserData: mimeOf(
				"\n#!/bin/sh\necho 1",
				"Content-Type: application/x-gzip\nContent-Transfer-Encoding: base64\n\n"+gzipInBase64("#!/bin/sh\necho 2"))},
			"echo 1 #!/bin/sh\necho 2",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			served := servedFor(t, c.profile)
			files, key := onDisk(t, served)
			for _, cloudInit := range cloudInits(t) {
				diskless := consume(t, cloudInit, served)
				repaved := consume(t, cloudInit, files)
				harness.Contains(t, fmt.Sprint(repaved), c.want)
				if repaved.User.HostKey != key.Public || len(repaved.User.Hooks) != 1 || len(repaved.Warnings) > 0 {
					t.Fatalf("want our host key, our hook and no warning; got %+v", repaved)
				}
				output(t, exec.Command("sh", "-nc", repaved.User.Hooks[0]))
				repaved.User.HostKey = diskless.User.HostKey
				repaved.User.Hooks = diskless.User.Hooks
				if diff := cmp.Diff(diskless, repaved); diff != "" {
					t.Error(diff)
				}
			}
		})
	}
}

func TestAFileThatCloudInitCannotReadCostsOnlyItself(t *testing.T) {
	t.Parallel()
	for name, text := range map[string]string{
		"a missing include": "#include\nfile:///absent",
		"one in a part":     mimeOf("Content-Type: text/x-include-once-url\n\nfile:///absent"),
		"one in gzip": mimeOf("Content-Type: application/gzip\n" +
			"Content-Transfer-Encoding: base64\n\n" + gzipInBase64("#include file:///absent")),
		"damaged gzip":  mimeOf("Content-Type: application/x-gzip\n\nnot gzip"),
		"a bad archive": "#cloud-config-archive\n- {type: noslash, content: a}",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const good = "#cloud-config\nfqdn: a.b\n"
			for _, cloudInit := range cloudInits(t) {
				for field, profile := range map[string]*v1.BootProfile{
					"user-data":   {UserData: text, VendorData: good},
					"vendor-data": {UserData: good, VendorData: text},
				} {
					files, key := onDisk(t, servedFor(t, profile))
					got := consume(t, cloudInit, files)
					if got.User.HostKey != key.Public || len(got.User.Hooks) != 1 {
						t.Fatalf("the executor is locked out: %+v", got)
					}
					harness.Contains(t, got.Errors, "none of the "+field+" was applied")
					harness.Contains(t, got.User.Config+got.Vendor.Config, "a.b")
				}
			}
		})
	}
}

func TestMetaDataCannotSendCloudInitElsewhere(t *testing.T) {
	t.Parallel()
	files, _ := onDisk(t, servedFor(t, &v1.BootProfile{MetaData: "seedfrom: http://192.0.2.1/\ndsmode: disabled\nzone: z1"}))
	harness.Contains(t, files.MetaData, "zone: z1", `instance-id: "i"`)
	lacks(t, files.MetaData, "seedfrom", "dsmode")
}
