//go:build lab

package lab_test

import (
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/internal/process/config"
	"github.com/metalrun/metalrun/test/harness"
)

// sh runs a script in a folder outside the checkout, which it knows as $CHECKOUT.
func sh(s *harness.Site, script string) string {
	s.Helper()
	cmd := exec.CommandContext(s.Ctx, "sh", "-euc", script)
	cmd.Dir = s.Dir
	for _, variable := range os.Environ() {
		// The lab makes a namespace of its own within ours.
		if !strings.HasPrefix(variable, "METALRUN_") && !strings.HasPrefix(variable, "MAKE") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	cmd.Env = append(cmd.Env, "CHECKOUT="+harness.Root(), "XDG_STATE_HOME="+s.Dir, "XDG_CONFIG_HOME="+s.Dir)
	output, err := cmd.CombinedOutput()
	if err != nil {
		s.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

// wantDev runs a fake repave on the "metalrun dev" of a program.
func wantDev(s *harness.Site, program string) {
	dev := s.LaunchOther(filepath.Join(s.Dir, program), "dev", "--data-dir", s.Dir+"/data",
		"--api-addr", "127.0.0.1:0", "--boot-addr", "127.0.0.1:0", "--fake-machines", "1")
	defer dev.Shutdown()
	s.Until("dev is ready", func() bool { return strings.Contains(dev.Log(), "metalrun is ready") })
	harness.Contains(s, sh(s, program+" repave fake-1 --yes"), "SUCCEEDED")
}

// This is not parallel: the package's servers take the default ports, as those of the quick start do.
func TestShippingAsADeb(t *testing.T) {
	s := harness.New(t)
	// dpkg installs into a folder, with a database of its own.
	sh(s, `make -s -C "$CHECKOUT" dist TARGETS=linux/amd64 VERSION=v1.2.3
		mkdir -p root/var/lib/dpkg
		dpkg --root="$PWD/root" --log=/dev/null --force-script-chrootless --force-depends --force-not-root `+
		`-i "$CHECKOUT"/dist/metalrun_1.2.3_amd64.deb`)
	versions := sh(s, "root/usr/bin/metalrun version; root/usr/bin/metalrun-bootedge --version")
	harness.Contains(t, versions, "metalrun v1.2.3", "bootedge v1.2.3")
	binary := harness.Must(elf.Open(s.Dir + "/root/usr/bin/metalrun"))(t)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Error("the program is not static")
	}
	output := sh(s, `sed -i "s|/usr/bin|$PWD/root&|" root/lib/systemd/system/*; systemd-analyze verify root/lib/systemd/system/*`)
	if strings.Contains(output, "metalrun") {
		t.Error(output)
	}

	// The servers start on the package's own config files, and the commented keys are real ones.
	sh(s, `sed -i "s| /etc/| $PWD/root/etc/|; s| /var/lib/| $PWD/root/var/lib/|" root/etc/metalrun/*.yaml
		for name in metalrun bootedge; do sed 's/^#\([a-z]\)/\1/' root/etc/metalrun/$name.yaml >$name.yaml; done`)
	s.OK(errors.Join(
		config.ReadFile(s.Dir+"/metalrun.yaml", new(server.Config)),
		config.ReadFile(s.Dir+"/bootedge.yaml", new(edge.Config)),
	))
	s.Env = []string{"METALRUN_DATABASE_URL=" + s.Config.DatabaseURL}
	for name, file := range map[string]string{"apiserver": "metalrun", "executor": "metalrun", "bootedge": "bootedge"} {
		s.LaunchOther(s.Dir+"/root/usr/bin/metalrun-"+name, "--config", s.Dir+"/root/etc/metalrun/"+file+".yaml")
	}
	s.Until("the doctor finds the installer", func() bool {
		const doctor = `METALRUN_URL=127.0.0.1:7400 METALRUN_TOKEN=$(cat root/etc/metalrun/token) ` +
			`root/usr/bin/metalrun doctor || true`
		return strings.Contains(sh(s, doctor), "OK       installer files")
	})

	s.Env = nil
	wantDev(s, "root/usr/bin/metalrun")
	harness.Contains(t, sh(s, "root/usr/bin/metalrun lab --machines 1 --demo"), "lab-1 was repaved by metalrun")
}

func TestShippingFromAClone(t *testing.T) {
	t.Parallel()
	s := harness.New(t)

	sh(s, `git clone -q "file://$CHECKOUT" clone
		make -s -C clone install PREFIX="$PWD/prefix"
		CGO_ENABLED=0 GOBIN="$PWD/gobin" go -C clone install ./cmd/...
		rm -rf clone`)
	wantDev(s, "gobin/metalrun")
	wantDev(s, "prefix/bin/metalrun")
	harness.Contains(t, sh(s, "prefix/bin/metalrun lab --machines 1 --demo"), "lab-1 was repaved by metalrun")
}

func TestKubeTakesTheChart(t *testing.T) {
	r := newRack(t)
	kube := r.Kubernetes(r.network.Addr.String())
	const helm = `"$CHECKOUT/bin/helm" `
	const chart = ` "$CHECKOUT/deploy/helm/metalrun" `
	for release, values := range map[string]string{
		"least": "",
		"most": "--set nats.enabled=true,pgbouncer.enabled=true,apiserver.tlsSecret=tls," +
			"executor.replicas=3,config.lease=20s,edge.config.tftp_addr=:69",
	} {
		sh(r.Site, helm+"lint --strict"+chart+values)
		kube.Create(sh(r.Site, helm+"template "+release+chart+values))
		files := harness.Must(kube.CoreV1().ConfigMaps("default").Get(r.Ctx, release+"-config", metav1.GetOptions{}))(t).Data
		var servers server.Config
		r.OK(errors.Join(
			config.ReadFile(r.File("a.yaml", files["metalrun.yaml"]), &servers),
			config.ReadFile(r.File("b.yaml", files["bootedge.yaml"]), new(edge.Config)),
		))
		all := release == "most"
		if (servers.DatabaseDirectURL != "") != all || (servers.NATS.URL != "") != all || servers.AllowPlaintext == all {
			t.Errorf("%s has the config:\n%s", release, files["metalrun.yaml"])
		}
	}
	executors := harness.Must(kube.AppsV1().Deployments("default").Get(r.Ctx, "most-executor", metav1.GetOptions{}))(t)
	if *executors.Spec.Replicas != 3 {
		t.Error("replicas:", *executors.Spec.Replicas)
	}
}

// The quick start is run as written from its third part on, with a VM's addresses in place of the page's.
func TestTheQuickStart(t *testing.T) {
	r := newRack(t)
	machine := harness.Must(r.network.NewMachine(lab.Spec{ID: "m-1", Disks: 1}, r.Dir))(t)
	defer machine.Close()
	spec := machine.Record().GetSpec()
	r.File("bmc-password.txt", lab.Credential.GetPassword()+"\n")
	script := fmt.Sprintf(`PATH=$CHECKOUT/bin:$PATH
		echo %s | metalrun context add site --url %s --token-file -
		zstd -dq "$CHECKOUT/bin/lab-image" -f -o os.raw && qemu-img convert -O qcow2 os.raw debian-12.qcow2
		`, harness.Token, r.APIAddr)
	wholePage := harness.Must(os.ReadFile(harness.Root() + "/docs/quickstart.md"))(t)
	_, page, _ := strings.Cut(string(wholePage), "## 3.")
	forThisVM := strings.NewReplacer(
		"aa:bb:cc:dd:ee:01", spec.GetMacAddresses()[0],
		"198.51.100.11", spec.GetBmcEndpoint(),
		"192.0.2.11", spec.GetIp(),
		"--username root", "--username "+lab.Credential.GetUsername(),
		"metalrun repave", "echo y | metalrun repave",
	)
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(page, -1) {
		script += forThisVM.Replace(block[1])
	}
	harness.Contains(t, sh(r.Site, script), "OK       bmc", "overwritten with the image debian-12", "| I am m-1", "READY")
}
