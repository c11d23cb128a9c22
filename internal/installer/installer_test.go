package installer

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"google.golang.org/genproto/googleapis/api/httpbody"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/installer/uefi"
)

const diskSize = 72 << 20

// testbed is an installer whose disks are files, with an edge that gives it one task.
type testbed struct {
	v1.UnimplementedInstallerServiceServer
	v1.UnimplementedBootServiceServer
	*testing.T
	installer *Installer
	authority *secrets.Authority
	task      *v1.Task
	disks     []*v1.Disk
	// raw is the image, and serve answers for it.
	raw   []byte
	serve http.HandlerFunc
	// refuse, if set, says at which report the attempt is over.
	refuse  func(*v1.ReportRequest) bool
	outcome *v1.Outcome
	// memory is the machine's, and firmware the folder of its UEFI variables, or empty for a BIOS.
	memory   uint64
	firmware string
	// undriven are its NICs that have no driver.
	undriven []string
	// edgeTime is what the edge's clock says, and clock and savedClock what the machine's were set to.
	edgeTime          *timestamppb.Timestamp
	clock, savedClock time.Time
	// seedError, if set, is the edge's answer for a cloud-init file.
	seedError error
	chunks    chunks
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (b *testbed) shell(script string, args ...string) string {
	b.Helper()
	shellArgs := append([]string{"-euc", "PATH=$PATH:/usr/sbin:/sbin; " + script, "sh"}, args...)
	output, err := exec.Command("sh", shellArgs...).CombinedOutput()
	if err != nil {
		b.Fatalf("%s: %v: %s", script, err, output)
	}
	return string(output)
}

// newTestbed makes an image with a partition table of a kind, "gpt" or "dos", that has both data and zeros.
func newTestbed(t *testing.T, label string) *testbed {
	t.Parallel()
	b := &testbed{T: t, memory: 1 << 30, authority: must(secrets.ParseAuthority(must(secrets.NewAuthorityPEM())))}
	path := filepath.Join(t.TempDir(), "image")
	content := make([]byte, 20<<20)
	_, _ = rand.Read(content[1<<20 : 9<<20])
	must(0, os.WriteFile(path, content, 0o600))
	b.shell(`printf 'label: %s\n1M,18M\n' "$2" | sfdisk -q --wipe never --no-reread --no-tell-kernel "$1"`, path, label)
	b.raw = must(os.ReadFile(path))
	b.addDisk("A")

	files := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { b.serve(w, r) }))
	t.Cleanup(files.Close)
	b.task = &v1.Task{
		MachineId:    "m",
		MacAddresses: []string{"52:54:00:00:00:01"},
		Serial:       "s1",
		Kind: &v1.Task_WriteImage{WriteImage: &v1.WriteImageTask{
			Image:            &v1.Image{ImageId: "os", Url: files.URL + "/os.img"},
			InstanceId:       "i-1",
			Hostname:         "123",
			SshUser:          "metalrun",
			SshAuthorizedKey: "ssh-ed25519 KEY",
		}},
	}
	b.offer(b.raw)

	pin := sha256.Sum256(must(x509.ParseCertificate(b.authority.Certificate())).RawSubjectPublicKeyInfo)
	edge := b.startEdge()
	b.installer = &Installer{Edge: edge, Token: "t", Pin: hex.EncodeToString(pin[:]), Machine: b, Console: io.Discard}
	return b
}

func (b *testbed) startEdge() (addr string) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	leaf := must(b.authority.SignEdge(must(x509.MarshalPKIXPublicKey(key.Public()))))
	certificate := &tls.Certificate{Certificate: [][]byte{leaf, b.authority.Certificate()}, PrivateKey: key}
	edge := grpc.NewServer(grpc.Creds(credentials.NewServerTLSFromCert(certificate)))
	v1.RegisterInstallerServiceServer(edge, b)
	v1.RegisterBootServiceServer(edge, b)
	v1.RegisterChunkServiceServer(edge, &b.chunks)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = edge.Serve(listener) }()
	b.Cleanup(edge.Stop)
	return listener.Addr().String()
}

func (b *testbed) recordConsole() *strings.Builder {
	console := &strings.Builder{}
	b.installer.Console = console
	return console
}

func (b *testbed) addDisk(serial string) {
	path := filepath.Join(b.TempDir(), "disk")
	must(0, os.WriteFile(path, bytes.Repeat([]byte{0xa5}, diskSize), 0o600))
	b.disks = append(b.disks, &v1.Disk{Name: path, Serial: serial, SizeBytes: diskSize, SectorBytes: 512})
}

func (b *testbed) image() *v1.Image { return b.task.GetWriteImage().GetImage() }

// offer serves a file as the image, with its right checksum.
func (b *testbed) offer(file []byte) {
	b.image().Sha256 = fmt.Sprintf("%x", sha256.Sum256(file))
	b.serve = func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(file))
	}
}

func (b *testbed) Hardware(context.Context) (*v1.Hardware, error) {
	found := &v1.Hardware{Disks: b.disks, MemoryBytes: b.memory, Nics: []*v1.Nic{{MacAddress: "52:54:00:00:00:01"}}}
	if b.firmware != "" {
		found.BootMode = "uefi"
	}
	return found, nil
}
func (b *testbed) UEFIVariables() (uefi.Variables, error) { return uefi.Variables(b.firmware), nil }
func (b *testbed) Serials() []string                      { return []string{"", ".TAG.S1."} }
func (b *testbed) UndrivenNICs() []string                 { return b.undriven }
func (b *testbed) OpenDisk(name string) (*os.File, error) { return os.OpenFile(name, os.O_RDWR, 0) }

func (b *testbed) SetClock(now time.Time) error {
	b.clock = now
	return nil
}

func (b *testbed) SaveClock() error {
	b.savedClock = b.clock
	return nil
}

func (b *testbed) Enroll(_ context.Context, req *v1.EnrollRequest) (*v1.EnrollResponse, error) {
	return &v1.EnrollResponse{Certificate: must(b.authority.SignInstaller("attempt", req.GetPublicKey())), Now: b.edgeTime}, nil
}

func (b *testbed) GetCloudInit(_ context.Context, req *v1.GetCloudInitRequest) (*httpbody.HttpBody, error) {
	m := boot.Machine{
		Entry: &v1.BootEntry{
			MachineId:  req.GetMachineId(),
			Hostname:   "123",
			InstanceId: req.GetInstanceId(),
			Labels:     map[string]string{"rack": "r7"},
		},
		Own: boot.Compile(&v1.BootProfile{
			UserData:   "#!/bin/sh\necho user-data of {{.MachineID}}",
			VendorData: "#!/bin/sh\necho vendor-data",
		}),
	}
	return &httpbody.HttpBody{Data: must(m.CloudInit(req.GetFile()))}, b.seedError
}

func (b *testbed) WatchTask(_ *v1.WatchTaskRequest, stream grpc.ServerStreamingServer[v1.Task]) error {
	err := stream.Send(b.task)
	<-stream.Context().Done()
	return err
}

func (b *testbed) Report(_ context.Context, req *v1.ReportRequest) (*v1.ReportResponse, error) {
	if b.refuse != nil && b.refuse(req) {
		return nil, status.Error(codes.FailedPrecondition, "over")
	}
	if req.GetOutcome() != nil {
		b.outcome = req.GetOutcome()
	}
	return &v1.ReportResponse{}, nil
}

// state says whether a disk is "untouched", "unbootable" or "written".
func (b *testbed) state(index int) string {
	data := must(os.ReadFile(b.disks[index].GetName()))
	switch {
	case bytes.Count(data, []byte{0xa5}) == len(data):
		return "untouched"
	case bytes.Count(data[:1<<20], []byte{0})+bytes.Count(data[diskSize-1<<20:], []byte{0}) == 2<<20:
		return "unbootable"
	}
	return "written"
}

func zstded(data []byte) []byte { return must(zstd.NewWriter(nil)).EncodeAll(data, nil) }

func TestWritingAnImage(t *testing.T) {
	interrupted := func(honourRange bool) func(*testbed) {
		return func(b *testbed) {
			b.offer(zstded(b.raw))
			whole := b.serve
			requests := 0
			b.serve = func(w http.ResponseWriter, r *http.Request) {
				requests++
				if requests == 1 {
					w.Header().Set("Content-Length", "99999999")
					_, _ = w.Write(zstded(b.raw)[:3<<20])
					return
				}
				if !honourRange {
					r.Header.Del("Range")
				}
				whole(w, r)
			}
		}
	}
	for name, prepare := range map[string]func(*testbed){
		"gpt plain":                             func(*testbed) {},
		"dos zstd":                              func(b *testbed) { b.offer(zstded(b.raw)) },
		"gpt gzip":                              func(b *testbed) { b.offer([]byte(b.shell(`gzip -1 <"$1"`, b.save(b.raw)))) },
		"gpt xz":                                func(b *testbed) { b.offer([]byte(b.shell(`xz -0 <"$1"`, b.save(b.raw)))) },
		"gpt qcow2":                             func(b *testbed) { b.offer(b.qcow2("")) },
		"dos qcow2 with zlib clusters, in zstd": func(b *testbed) { b.offer(zstded(b.qcow2("-c"))) },
		"gpt qcow2 with zstd clusters":          func(b *testbed) { b.offer(b.qcow2("-c -o compression_type=zstd")) },
		"gpt qcow2 larger than memory": func(b *testbed) {
			b.memory = 8 << 20
			b.offer(b.qcow2(""))
		},
		"dos qcow2 larger than memory, in zstd": func(b *testbed) {
			b.memory = 8 << 20
			b.offer(zstded(b.qcow2("-c")))
		},
		"gpt resumed":                            interrupted(true),
		"gpt resumed by a server with no ranges": interrupted(false),
		"gpt with a checksum file": func(b *testbed) {
			sums := "# comment\r\n" + strings.Repeat("0", 64) + "  other-os.img\r\n" + b.image().GetSha256() + " *os.img\r\n"
			list := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, sums) }))
			b.Cleanup(list.Close)
			b.image().Sha256 = ""
			b.image().Sha256Url = list.URL
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newTestbed(t, name[:3])
			b.addDisk("B")
			b.task.RootDisk = &v1.DiskHints{Serial: "a"}
			prepare(b)
			err := b.installer.Run(t.Context())
			if err != nil || b.state(1) != "untouched" {
				t.Fatalf("got %v, and the other disk is %s", err, b.state(1))
			}
			disk := b.disks[0].GetName()
			if !bytes.Equal(must(os.ReadFile(disk))[1<<20:19<<20], b.raw[1<<20:19<<20]) {
				t.Error("the partition differs from the image's")
			}
			// sfdisk, sgdisk, fsck and mtools judge the result.
			seen := b.shell(`sfdisk --verify "$1"; [ "$2" = dos ] || sgdisk -v "$1"
				start=$(sfdisk -d "$1" | sed -n 's/.*2 : start= *\([0-9]*\).*/\1/p')
				dd if="$1" of="$1.seed" skip="$start" count=69632 status=none; fsck.vfat -n "$1.seed"; blkid -p "$1.seed"
				export MTOOLS_SKIP_CHECK=1; for f in meta-data user-data network-config vendor-data; do mtype -i "$1.seed" ::$f; done`,
				disk, name[:3])
			for _, unwanted := range []string{"Problem", "corrupt", b.installer.Edge} {
				if strings.Contains(seen, unwanted) {
					t.Fatalf("want no %q in:\n%s", unwanted, seen)
				}
			}
			for _, want := range []string{
				"No errors detected", `LABEL="CIDATA"`, `instance-id: "i-1"`, `local-hostname: "123"`, "'ssh-ed25519 KEY'",
				`"rack": "r7"`, "echo user-data of m", "echo vendor-data", "dhcp4: true",
				`ed25519_public: "` + b.outcome.GetSshHostKey() + `"`,
			} {
				if !strings.Contains(seen, want) {
					t.Fatalf("want %q in:\n%s", want, seen)
				}
			}
		})
	}
}

func (b *testbed) qcow2(options string) []byte {
	return []byte(b.shell(`cd "$(dirname "$1")"; qemu-img convert -f raw -O qcow2 $2 file out; cat out`, b.save(b.raw), options))
}

func (b *testbed) save(data []byte) string {
	path := filepath.Join(b.TempDir(), "file")
	must(0, os.WriteFile(path, data, 0o600))
	return path
}

func TestAFailureNeverLeavesAHalfWrittenDiskThatBoots(t *testing.T) {
	for want, c := range map[string]struct {
		state   string
		prepare func(*testbed)
	}{
		"none of the MACs":    {"untouched", func(b *testbed) { b.task.MacAddresses[0] = "52:54:00:00:00:02" }},
		"serial number":       {"untouched", func(b *testbed) { b.task.Serial = "S2" }},
		"2 disks could be":    {"untouched", func(b *testbed) { b.addDisk("B") }},
		"no disk fits":        {"untouched", func(b *testbed) { b.task.RootDisk = &v1.DiskHints{Rotational: new(true)} }},
		"404 Not Found":       {"untouched", func(b *testbed) { b.serve = http.NotFound }},
		"is no disk image":    {"untouched", func(b *testbed) { b.offer([]byte("<html>log in</html>")) }},
		"no partition table;": {"untouched", func(b *testbed) { b.offer(make([]byte, 2<<20)) }},
		"backing file":        {"untouched", func(b *testbed) { b.offer(b.qcow2("-B file -F raw")) }},
		"external data":       {"untouched", func(b *testbed) { b.offer(b.qcow2("-o data_file=data")) }},
		"has the sha256": {"untouched", func(b *testbed) {
			b.offer(b.qcow2(""))
			b.image().Sha256 = strings.Repeat("0", 64)
		}},
		"GPT is damaged": {"untouched", func(b *testbed) {
			b.raw[1100] ^= 1
			b.offer(b.raw)
		}},
		"too large": {"untouched", func(b *testbed) { b.disks[0].SizeBytes = 24 << 20 }},
		"or more, and the disk": {"untouched", func(b *testbed) {
			b.memory = 8 << 20
			b.disks[0].SizeBytes = 58 << 20
			b.offer(b.qcow2(""))
		}},
		"4096-byte sectors":        {"untouched", func(b *testbed) { b.disks[0].SectorBytes = 4096 }},
		"this machine's ports are": {"untouched", func(b *testbed) { b.task.GetWriteImage().Network = otherPort }},
		"the edge is older":        {"untouched", func(b *testbed) { b.seedError = status.Error(codes.Unimplemented, "") }},
		"checksum mismatch":        {"unbootable", func(b *testbed) { b.raw[len(b.raw)/2] ^= 1 }},
		"cut short":                {"unbootable", func(b *testbed) { b.offer(b.raw[:10<<20]) }},
		"it needs":                 {"unbootable", func(b *testbed) { b.offer(zstded(append(b.raw, make([]byte, diskSize)...))) }},
	} {
		t.Run(want, func(t *testing.T) {
			b := newTestbed(t, "gpt")
			c.prepare(b)
			err := b.installer.Run(t.Context())
			if err == nil || !strings.Contains(b.outcome.GetError(), want) || !b.outcome.GetPermanent() || b.state(0) != c.state {
				t.Fatalf("the disk is %s after %v", b.state(0), b.outcome.GetError())
			}
		})
	}
}

func TestADiskIsWrittenOnlyForALiveAttempt(t *testing.T) {
	for want, refuse := range map[string]func(*v1.ReportRequest) bool{
		"untouched": (*v1.ReportRequest).GetOverwritingOs,
		"unbootable": func(req *v1.ReportRequest) bool {
			return strings.Contains(fmt.Sprint(req.GetLines()), "checksum matches")
		},
	} {
		t.Run(want, func(t *testing.T) {
			b := newTestbed(t, "gpt")
			b.refuse = refuse
			err := b.installer.Run(t.Context())
			if status.Code(err) != codes.FailedPrecondition || b.state(0) != want {
				t.Fatalf("the disk is %s after %v", b.state(0), err)
			}
		})
	}
}

func TestAnEdgeOfAnotherAuthorityGetsNoToken(t *testing.T) {
	b := newTestbed(t, "gpt")
	b.installer.Pin = strings.Repeat("0", 64)
	console := b.recordConsole()
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
	defer cancel()
	err := b.installer.Run(ctx)
	if err == nil || b.state(0) != "untouched" || !strings.Contains(console.String(), "not from the authority") {
		t.Fatalf("got %v: %s", err, console)
	}
}

func TestErase(t *testing.T) {
	b := newTestbed(t, "gpt")
	b.addDisk("B")
	b.addDisk("C")
	erase := func(mode string, serials ...string) string {
		task := &v1.Erase{Mode: mode}
		for _, serial := range serials {
			task.Disks = append(task.Disks, &v1.DiskHints{Serial: serial})
		}
		b.task.Kind = &v1.Task_Erase{Erase: task}
		failed := b.installer.Run(t.Context()) != nil
		return fmt.Sprint(failed, " ", b.state(0), " ", b.state(1), " ", b.state(2))
	}
	got := []string{erase("", "A", "absent"), erase("", "A"), erase("FULL", "C")}
	want := []string{
		"true untouched untouched untouched",
		"false unbootable untouched untouched",
		"false unbootable untouched unbootable",
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %q", got)
	}
	if !bytes.Equal(must(os.ReadFile(b.disks[2].GetName())), make([]byte, diskSize)) {
		t.Error("a full erase left data")
	}
}
