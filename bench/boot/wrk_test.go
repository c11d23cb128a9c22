package boot_test

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/test/harness"
)

// nginxSettings takes a folder and an address.
const nginxSettings = `daemon off; worker_processes auto; worker_rlimit_nofile 20000; pid %[1]s/pid; error_log stderr;
	events { worker_connections 4096; }
	http {
		access_log off; keepalive_requests 1000000; open_file_cache max=12000 inactive=10m; open_file_cache_valid 10m;
		client_body_temp_path %[1]s; proxy_temp_path %[1]s; fastcgi_temp_path %[1]s; uwsgi_temp_path %[1]s; scgi_temp_path %[1]s;
		server { listen %[2]s reuseport backlog=4096; root %[1]s; location = /boot/v1/bootscript { try_files /$arg_mac =404; } }
	}`

// nginx serves the edge's own scripts as static files, at the same URLs, and returns its address.
func (f *fleet) nginx() string {
	root := harness.Must(os.MkdirTemp("", "nginx"))(f)
	f.Cleanup(func() { os.RemoveAll(root) })
	f.OK(os.Chmod(root, 0o755))
	for i := range f.size {
		_, script := f.edge.Get(scriptPath(i))
		f.OK(os.WriteFile(filepath.Join(root, macOf(i)), []byte(script), 0o644))
	}
	server := &harness.Server{Addr: harness.FreeAddr(f)}
	settings := f.File("nginx.conf", fmt.Sprintf(nginxSettings, root, server.Addr))
	cmd := exec.Command("/usr/sbin/nginx", "-e", "stderr", "-c", settings)
	process := harness.Must(subprocess.Start(cmd, filepath.Join(f.Dir, "nginx.log")))(f)
	process.Watch(f.Abort)
	f.Cleanup(func() { process.Stop(syscall.SIGTERM) })
	f.OK(process.Await(f.Ctx, func() error {
		if code, body := server.Get(scriptPath(0)); code != http.StatusOK {
			return errors.New(body)
		}
		return nil
	}))
	return server.Addr
}

// load is requests a second, and the 99th percentile in milliseconds.
type load struct{ rate, p99 float64 }

const wrkScript = `
local requests = {}
function init()
	for i = 0, %d - 1 do
		local mac = string.format("02:00:00:%%02x:%%02x:%%02x", math.floor(i / 65536), math.floor(i / 256) %% 256, i %% 256)
		requests[i + 1] = wrk.format("GET", "/boot/v1/bootscript?mac=" .. mac)
	end
end
function request() return requests[math.random(#requests)] end
function done(summary, latency)
	local e = summary.errors
	local rate = summary.requests / summary.duration * 1e6
	local failures = e.connect + e.read + e.write + e.status + e.timeout
	io.write(string.format("result %%f %%f %%d\n", rate, latency:percentile(99) / 1000, failures))
end`

// wrk asks for random machines' scripts on 256 connections, for 5 seconds.
func (f *fleet) wrk(addr, header string) (l load) {
	args := []string{"-t1", "-c256", "-d5s", "-s", f.File("wrk.lua", fmt.Sprintf(wrkScript, f.size)), "http://" + addr}
	if header != "" {
		args = append(args, "-H", header)
	}
	output := string(harness.Must(exec.Command("wrk", args...).Output())(f))
	var failures int
	_, result, _ := strings.Cut(output, "result ")
	_, err := fmt.Sscan(result, &l.rate, &l.p99, &failures)
	if err != nil || failures > 0 {
		f.Fatalf("wrk says:\n%s", output)
	}
	return l
}

// medians takes turns between two measurements three times, and returns the median of each by rate.
func medians(measureFirst, measureSecond func() load) (first, second load) {
	var firsts, seconds []load
	for range 3 {
		firsts = append(firsts, measureFirst())
		seconds = append(seconds, measureSecond())
	}
	byRate := func(a, b load) int { return cmp.Compare(a.rate, b.rate) }
	slices.SortFunc(firsts, byRate)
	slices.SortFunc(seconds, byRate)
	return firsts[1], seconds[1]
}
