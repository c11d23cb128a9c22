package edge

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func worker(id string, last int, racks ...string) *v1.BootEntry {
	entry := &v1.BootEntry{
		MachineId:    id,
		Hostname:     id,
		Architecture: "amd64",
		MacAddresses: []string{fmt.Sprintf("0a:00:00:00:00:%02x", last)},
		Labels:       map[string]string{"role": "w"},
	}
	for _, rack := range racks {
		entry.Labels["rack"] = rack
	}
	return entry
}

// serving starts an edge that has no apiserver, with a secret beside its files folder.
func serving(t *testing.T) (e *edge, addr string) {
	dir := t.TempDir()
	must(0, errors.Join(
		os.MkdirAll(dir+"/files/ipxe", 0o700),
		os.WriteFile(dir+"/secret", []byte("secret"), 0o600),
		os.WriteFile(dir+"/files/ipxe/loader", bytes.Repeat([]byte("0123456789"), 1000), 0o600),
		os.WriteFile(dir+"/files/image", []byte("secret"), 0o600),
		os.WriteFile(dir+"/files/.hidden", []byte("secret"), 0o600),
		os.Symlink(dir+"/secret", dir+"/files/ipxe/link"),
		syscall.Mkfifo(dir+"/files/pipe", 0o600),
	))
	config := DefaultConfig()
	config.TFTPAddr = fmt.Sprint("127.0.0.1:", must(subprocess.FreePort()))
	e = newEdge(config, nil, slog.New(slog.DiscardHandler))
	e.files = must(os.OpenRoot(dir + "/files"))
	installing := worker("installing", 4)
	installing.InstallerToken = "t"
	table := newTable()
	table.apply(&v1.BootChanges{
		Entries: []*v1.BootEntry{worker("good", 1, "r1"), worker("hostile", 2, "x\nshell"), worker("bare", 3), installing},
		Profiles: []*v1.BootProfile{
			{ProfileId: "p", Role: "w", KernelUri: "/k", Cmdline: "rack={{.Labels.rack}}", UserData: "rack: {{.Labels.rack}}"},
		},
	})
	e.table.Store(table)

	listener := must(listen(t.Context(), "127.0.0.1:0"))
	var running errgroup.Group
	running.Go(func() error { return e.serveTCP(t.Context(), listener, nil) })
	running.Go(func() error { return e.serveTFTP(t.Context()) })
	t.Cleanup(func() { must(0, running.Wait()) })
	return e, listener.Addr().String()
}

// fetch sends a request line as it is, and returns the status and the body.
func fetch(addr, path, headers string) string {
	conn := must(net.Dial("tcp", addr))
	defer conn.Close()
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: edge:1\r\n%s\r\n", path, headers)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(0, err)
	defer resp.Body.Close()
	return fmt.Sprint(resp.StatusCode, " ", string(must(io.ReadAll(resp.Body))))
}

func TestTheExpressLaneAndTheGatewayAgree(t *testing.T) {
	_, addr := serving(t)
	cases := map[string]string{
		"/boot/v1/bootscript?mac=0a:00:00:00:00:02":   "500 cmdline",
		"/boot/v1/bootscript?mac=0a:00:00:00:00:03":   "500 rack",
		"/boot/v1/bootscript?mac=0a:00:00:00:00:04":   "500 make installer",
		"/boot/v1/bootscript?mac=0a:00:00:00:00:09":   "200 local disk",
		"/boot/v1/bootscript?mac=nope":                "400 not a MAC",
		"/boot/v1/bootscript":                         "400 not a MAC",
		"/boot/v1/bootscript?mac=0a0000000001&arch=x": "200 rack=r1",

		"/cloud-init/good/user-data":      "200 rack: r1",
		"/cloud-init/good/vendor-data":    "200 #cloud-config",
		"/cloud-init/good/meta-data":      `200 "good"`,
		"/cloud-init/good/network-config": `200 "0a:00:00:00:00:01"`,
		"/cloud-init/bare/user-data":      "500 rack",
		"/cloud-init/bare/meta-data":      "200 bare",
		"/cloud-init/absent/user-data":    "404 no machine",
		"/cloud-init/good/other":          "404 meta-data",
	}
	for _, spelling := range []string{
		"0a:00:00:00:00:01", "0A-00-00-00-00-01", "0a00.0000.0001", "0A0000000001", "01-0a-00-00-00-00-01",
		"0a%3A00%3A00%3A00%3A00%3A01", "0a%3a00%3a00%3a00%3a00%3a01",
	} {
		cases["/boot/v1/bootscript?mac="+spelling] = "200 rack=r1 ds=nocloud-net;s=http://edge:1/cloud-init/good/"
	}
	for path, want := range cases {
		for _, headers := range []string{"", "X-Not-Simple: 1\r\n"} {
			if got := fetch(addr, path, headers); got[:4] != want[:4] || !strings.Contains(got, want[4:]) {
				t.Errorf("%s with %q gave %s, want %s", path, headers, got, want)
			}
		}
	}
}

// deadlineSpy remembers the last deadline of a connection.
type deadlineSpy struct {
	net.Conn
	deadline time.Time
}

func (c *deadlineSpy) SetDeadline(deadline time.Time) error {
	c.deadline = deadline
	return nil
}

func TestTheExpressLaneSendsADateAndKeepsAnIdleConnection(t *testing.T) {
	e, _ := serving(t)
	client, server := net.Pipe()
	spy := &deadlineSpy{Conn: server}
	served := make(chan []byte)
	go func() { served <- newExpress(e).serve(t.Context(), spy) }()
	asked := time.Now()
	fmt.Fprint(client, "GET /cloud-init/good/user-data HTTP/1.1\r\nHost: edge\r\n\r\n")
	resp, err := http.ReadResponse(bufio.NewReader(client), nil)
	must(0, err)
	must(0, resp.Body.Close())
	client.Close()
	<-served
	date, _ := http.ParseTime(resp.Header.Get("Date"))
	if date.Before(asked.Truncate(time.Second)) || spy.deadline.Before(asked.Add(idleTimeout)) {
		t.Errorf("the date is %q, and the connection lasts until %v", resp.Header.Get("Date"), spy.deadline)
	}
}

// Whatever the express lane takes, net/http must read as the same single request.
func FuzzParseSimple(f *testing.F) {
	f.Add("GET /boot/v1/bootscript?mac=aa%3Abb HTTP/1.1\r\nHost: a:1\r\nUser-Agent: iPXE\r\nConnection: close\r\n\r\n")
	f.Add("GET /cloud-init/m-1/user-data HTTP/1.1\r\nHost: a\r\n\r\n")
	f.Add("GET /cloud-init/m-1/user-data HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		simple, ok := parseSimple(text)
		if !ok {
			return
		}
		rest := bufio.NewReader(strings.NewReader(text))
		req, err := http.ReadRequest(rest)
		if err != nil {
			t.Fatalf("%q is %+v to us, and %v to net/http", text, simple, err)
		}
		single := rest.Buffered() == 0 && req.ContentLength == 0
		sameHeaders := req.Host == simple.host && req.Close == simple.close
		sameScript := req.URL.RawQuery == "mac="+simple.subject
		sameFile := req.URL.Path == "/cloud-init/"+simple.subject+"/"+simple.file
		if !single || !sameHeaders || (!sameScript && !sameFile) {
			t.Fatalf("%q is %+v to us, and %+v to net/http", text, simple, req)
		}
	})
}

func TestFilesNeverLeaveTheirFolder(t *testing.T) {
	e, addr := serving(t)
	if got := fetch(addr, "/files/ipxe/loader", "Range: bytes=9997-\r\n"); got != "206 789" {
		t.Errorf("a range gave %s", got)
	}
	for _, path := range []string{"../secret", "%2e%2e/secret", "..%2fsecret", "ipxe/link", "ipxe", "", ".hidden", "pipe", "a%00"} {
		if got := fetch(addr, "/files/"+path, ""); got[0] == '2' {
			t.Errorf("%s gave %s", path, got)
		}
	}

	garbage := must(net.Dial("udp", e.TFTPAddr))
	defer garbage.Close()
	for _, packet := range []string{
		"", "\x00", "\x00\x01", "\x00\x01loader", "\x00\x02x\x00octet\x00",
		"\x00\x01loader\x00octet\x00blksize\x00-1\x00", "\x00\x04\x00",
	} {
		_, _ = garbage.Write([]byte(packet))
	}
	// curl is the TFTP client, with the options that firmware sends.
	get := func(name string) ([]byte, error) {
		url := "tftp://" + e.TFTPAddr + "/" + name
		curl := exec.Command("curl", "-s", "--max-time", "30", "--path-as-is", "--noproxy", "*", "--tftp-blksize", "1468", url)
		return curl.Output()
	}
	if got, err := get("loader"); err != nil || len(got) != 10_000 {
		t.Errorf("the loader gave %d bytes, %v", len(got), err)
	}
	for _, name := range []string{"../image", "../../secret", "link", "/../image"} {
		if got, err := get(name); err == nil {
			t.Errorf("%s gave %q", name, got)
		}
	}
}

func TestSlowAndMalformedClientsStallNobody(t *testing.T) {
	t.Parallel()
	_, addr := serving(t)
	openings := []string{"GET /boot/v1/boots", "\x16\x03\x01\xff", "\x00\xff\r\n\r\n", "GET /health HTTP/1.1\r\nHost: a\r\n"}
	var stalled []net.Conn
	for i := range 200 {
		conn := must(net.Dial("tcp", addr))
		defer conn.Close()
		fmt.Fprint(conn, openings[i%len(openings)])
		stalled = append(stalled, conn)
	}
	if got := fetch(addr, "/cloud-init/good/user-data", ""); got != "200 rack: r1" {
		t.Fatal(got)
	}
	must(0, stalled[0].SetDeadline(time.Now().Add(3*requestTimeout)))
	if _, err := io.ReadAll(stalled[0]); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("half a request holds its connection for good")
	}
}

func TestRepeatsMakeOneSighting(t *testing.T) {
	e, addr := serving(t)
	for range 3 {
		fetch(addr, "/boot/v1/bootscript?mac=0a0000000001", "")
		fetch(addr, "/boot/v1/bootscript?mac=0a0000000009", "")
	}
	seen := e.reporter.peek()
	if len(seen) != 2 || seen[0].GetMachineId() != "good" || seen[1].GetMac() != "0a:00:00:00:00:09" {
		t.Fatalf("got %v", seen)
	}
}

func describe(t *table) string {
	if t == nil {
		return "nothing"
	}
	var owners []string
	for addr, n := range t.nics {
		owners = append(owners, fmt.Sprint(addr[5], "=", n.machine.id))
	}
	slices.Sort(owners)
	return fmt.Sprint(t.position.GetRevision(), owners, len(t.ofRole))
}

// Cut at any length, or with any byte changed, the copy loads as a state that once was, or not at all.
func TestTheDiskCopyNeverInventsAState(t *testing.T) {
	disk := must(openCopy(t.TempDir()))
	defer disk.close()
	at := func(revision int64) *v1.BootPosition { return &v1.BootPosition{Revision: revision} }
	var tables assembler
	states := []string{"nothing"}
	for _, changes := range []*v1.BootChanges{
		{Full: true, Entries: []*v1.BootEntry{worker("a", 1)}},
		{Entries: []*v1.BootEntry{worker("b", 2)}, Profiles: []*v1.BootProfile{{ProfileId: "p", Role: "w"}}, Position: at(1)},
		{Entries: []*v1.BootEntry{worker("b", 1)}},
		{Entries: []*v1.BootEntry{worker("a", 2)}, Position: at(2)},
		{RemovedMachineIds: []string{"a"}, RemovedProfileIds: []string{"p"}, Position: at(3)},
	} {
		batch, _, err := tables.add(changes)
		must(0, err)
		if changes.GetPosition() != nil {
			must(0, disk.save(tables.table, batch))
			states = append(states, describe(tables.table))
		}
	}
	if want := []string{"nothing", "1 [1=a 2=b] 1", "2 [1=b 2=a] 1", "3 [1=b] 0"}; !slices.Equal(states, want) {
		t.Fatalf("the states were %q", states)
	}

	whole := must(os.ReadFile(disk.path()))
	load := func(data []byte) (string, error) {
		disk.forget()
		must(0, os.WriteFile(disk.path(), data, 0o600))
		loaded, err := disk.load()
		return describe(loaded), err
	}
	if got, err := load(whole); got != states[3] || err != nil {
		t.Fatalf("the whole copy gave %s, %v", got, err)
	}
	for i := range whole {
		flipped := slices.Clone(whole)
		flipped[i] ^= 0x10
		cut, _ := load(whole[:i])
		damaged, err := load(flipped)
		if err == nil || !slices.Contains(states[:3], cut) || !slices.Contains(states[:3], damaged) {
			t.Fatalf("at byte %d: cut gave %s; damage gave %s, %v", i, cut, damaged, err)
		}
	}
}
