package edge

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// mediaEdge has an ISO, no apiserver, and an HTTPS listener that is not started yet.
func mediaEdge(t *testing.T) (e *edge, disk *diskCopy, isoSize int) {
	e, _ = serving(t)
	must(0, e.files.MkdirAll("installer/amd64", 0o700))
	iso := fmt.Sprintf("head%-4096stail%-2048s", "#", "metalrun-slot 4\n")
	for _, name := range []string{"installer.iso", "vmlinuz", "initrd"} {
		must(0, e.files.WriteFile("installer/amd64/"+name, []byte(iso), 0o600))
	}
	e.identity.Store(&identity{pin: "PIN"})
	e.DataDir = t.TempDir()
	e.MediaTLSAddr = fmt.Sprint("127.0.0.1:", must(subprocess.FreePort()))
	disk = must(openCopy(e.DataDir))
	t.Cleanup(func() { disk.close() })
	return e, disk, len(iso)
}

func startMediaTLS(t *testing.T, e *edge, disk *diskCopy) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- e.serveMediaTLS(ctx, disk, &net.TCPAddr{IP: net.IPv6unspecified, Port: 7402}) }()
	up := must(loop.Poll(ctx, time.Minute, func() (bool, error) {
		conn, err := net.Dial("tcp", e.MediaTLSAddr)
		if err != nil {
			return false, nil
		}
		err = conn.Close()
		return true, err
	}))
	if !up {
		t.Fatal("it does not listen")
	}
	return func() {
		cancel()
		must(0, <-ended)
	}
}

// fetchAsOpenBMC trusts one certificate, and offers only the ciphers that OpenBMC's mounter has for TLS 1.2.
func fetchAsOpenBMC(e *edge, trusted []byte, method, path, byteRange string) string {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(trusted)
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{
		RootCAs: roots, MaxVersion: tls.VersionTLS12,
		CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384},
	}}
	req := must(http.NewRequest(method, "https://"+e.MediaTLSAddr+path, nil))
	if byteRange != "" {
		req.Header.Set("Range", "bytes="+byteRange)
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	body := must(io.ReadAll(resp.Body))
	return fmt.Sprintf("%d %d %s %s", resp.StatusCode, resp.ContentLength, resp.Header.Get("Accept-Ranges"), body)
}

func TestMediaOverHTTPS(t *testing.T) {
	e, disk, size := mediaEdge(t)
	stop := startMediaTLS(t, e, disk)
	trusted := must(os.ReadFile(e.DataDir + "/media.crt"))
	stop()
	stop = startMediaTLS(t, e, disk) // a BMC goes on trusting the certificate of the first start
	defer stop()

	for name, c := range map[string]struct{ method, path, byteRange, want string }{
		"the installer is sent to the boot port": {
			http.MethodGet, "/media/installing.iso", "",
			fmt.Sprintf("200 %d bytes headlinux /vmlinuz 'metalrun.edge=127.0.0.1:7402'", size),
		},
		"head":           {http.MethodHead, "/media/installing.iso", "", fmt.Sprintf("200 %d bytes ", size)},
		"a range":        {http.MethodGet, "/media/installing.iso", "2-8", "206 7 bytes adlinux"},
		"no machine":     {http.MethodGet, "/media/nobody.iso", "", "404"},
		"no other route": {http.MethodGet, "/cloud-init/good/user-data", "", "404"},
	} {
		if got := fetchAsOpenBMC(e, trusted, c.method, c.path, c.byteRange); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s: got %.200q, want %q", name, got, c.want)
		}
	}
	// OpenBMC reads through libcurl, whose rules for trusting a certificate are not Go's.
	url := "https://" + e.MediaTLSAddr + "/media/installing.iso"
	curl := exec.Command("curl", "-sS", "--noproxy", "*", "--cacert", e.DataDir+"/media.crt", "-r", "2-8",
		"--tls13-ciphers", "TLS_AES_256_GCM_SHA384", url)
	if got, err := curl.CombinedOutput(); err != nil || string(got) != "adlinux" {
		t.Errorf("curl gave %v: %s", err, got)
	}
	if mode := must(os.Stat(e.DataDir + "/media.key")).Mode().Perm(); mode != 0o600 {
		t.Errorf("the key has the mode %v", mode)
	}
}

func TestAGivenMediaCertificateIsRenewedInPlace(t *testing.T) {
	e, disk, _ := mediaEdge(t)
	e.MediaCertFile = e.DataDir + "/given.crt"
	e.MediaKeyFile = e.DataDir + "/given.key"
	if err := e.serveMediaTLS(t.Context(), disk, nil); !strings.Contains(fmt.Sprint(err), "given.crt") {
		t.Fatalf("with no such file, got %v", err)
	}
	must(0, e.makeMediaCertificate(disk, e.MediaCertFile, e.MediaKeyFile))
	first := must(os.ReadFile(e.MediaCertFile))
	stop := startMediaTLS(t, e, disk)
	defer stop()

	must(0, os.WriteFile(e.MediaKeyFile, []byte("half written"), 0o600))
	if got := fetchAsOpenBMC(e, first, http.MethodHead, "/media/good.iso", ""); !strings.HasPrefix(got, "200") {
		t.Errorf("during a renewal, got %q", got)
	}
	must(0, e.makeMediaCertificate(disk, e.MediaCertFile, e.MediaKeyFile))
	second := must(os.ReadFile(e.MediaCertFile))
	got := fetchAsOpenBMC(e, second, http.MethodHead, "/media/good.iso", "")
	if !strings.HasPrefix(got, "200") || bytes.Equal(first, second) {
		t.Errorf("after a renewal, got %q", got)
	}
}
