package installer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/image/unpack"
	"github.com/metalrun/metalrun/internal/installer/seed"
)

// chunks is the testbed's edge as far as it has prepared the image.
type chunks struct {
	v1.UnimplementedChunkServiceServer
	manifest *v1.ImageManifest
	pack     *chunk.Pack
	// tamper, if set, sees each frame that is sent.
	tamper func(frame []byte) error
}

func (c *chunks) GetManifest(context.Context, *v1.GetManifestRequest) (*v1.ImageManifest, error) {
	if c.manifest == nil {
		return nil, status.Error(codes.NotFound, "")
	}
	return c.manifest, nil
}

func (c *chunks) GetChunk(_ context.Context, req *v1.GetChunkRequest) (*v1.GetChunkResponse, error) {
	reply := &v1.GetChunkResponse{Frame: must(c.pack.Read(req.GetSha256(), nil)).Frame()}
	if c.tamper == nil {
		return reply, nil
	}
	return reply, c.tamper(reply.GetFrame())
}

// prepare leaves the image only on the edge.
func (b *testbed) prepare() {
	var frames bytes.Buffer
	packer := must(chunk.NewPacker(&frames, 1))
	raw := must(unpack.Open(unpack.NewFile("", bytes.NewReader(b.raw), nil), unpack.Options{MaxBytes: 1 << 30}))
	must(0, packer.Add(b.Context(), unpack.Piece{Size: chunk.Size, Data: raw.Head}))
	must(raw.Walk(b.Context(), 1, packer.Add))
	b.chunks.manifest = packer.Manifest()
	b.chunks.manifest.Contents.Version = b.image().GetSha256()
	b.chunks.pack = chunk.OpenPack(bytes.NewReader(frames.Bytes()), b.chunks.manifest)
	b.task.GetWriteImage().PreparedVersion = b.image().GetSha256()
	b.serve = http.NotFound
}

// list has the image's checksum come from a list, on the image's own server.
func (b *testbed) list(digest string) {
	b.image().Sha256 = ""
	b.image().ChecksumUrl = b.image().GetUrl() + ".sums"
	file := b.serve
	b.serve = func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, ".sums") {
			fmt.Fprintf(w, "%s  /build/os.img\n", digest)
		} else {
			file(w, r)
		}
	}
}

func (b *testbed) relay() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { b.serve(w, r) })
}

func TestEverySourceLeavesTheImageAndNoOldData(t *testing.T) {
	for name, c := range map[string]struct {
		// heldTo is the algorithm of the outcome's checksum.
		heldTo  string
		prepare func(*testbed)
	}{
		"prepared": {"", (*testbed).prepare},
		"from an edge that sends a wrong frame, and then loses the image for a moment": {"", func(b *testbed) {
			b.prepare()
			var calls atomic.Int32
			b.chunks.tamper = func(frame []byte) error {
				switch calls.Add(1) {
				case 3:
					frame[len(frame)/2] ^= 1
				case 5:
					return status.Error(codes.NotFound, "")
				}
				return nil
			}
		}},
		"from its source, if the edge lacks it": {"sha256", func(b *testbed) { b.task.GetWriteImage().PreparedVersion = b.image().GetSha256() }},
		"a sparse qcow2":                        {"sha256", func(b *testbed) { b.offer(b.qcow2("")) }},
		"a tarball, by a list of SHA-512": {"sha512", func(b *testbed) {
			file := []byte(b.shell(`tar -C "$(dirname "$1")" -c file | zstd -1`, b.save(b.raw)))
			b.offer(file)
			b.list(fmt.Sprintf("%x", sha512.Sum512(file)))
			b.task.GetWriteImage().ExpectedChecksum = fmt.Sprintf("sha512:%x", sha512.Sum512(file))
		}},
		"with a private authority": {"sha256", func(b *testbed) {
			server := httptest.NewTLSServer(b.relay())
			b.Cleanup(server.Close)
			b.image().Url = server.URL + "/os.img"
			b.image().CaPem = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
		}},
		"through a proxy": {"sha256", func(b *testbed) {
			proxy := httptest.NewServer(b.relay())
			origin := httptest.NewServer(http.NotFoundHandler())
			b.Cleanup(proxy.Close)
			b.Cleanup(origin.Close)
			b.image().Url = origin.URL + "/os.img"
			b.image().ProxyUrl = proxy.URL
		}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newTestbed(t, "gpt")
			c.prepare(b)
			must(0, b.installer.Run(t.Context()))
			if !bytes.Equal(must(os.ReadFile(b.disks[0].GetName()))[1<<20:20<<20], b.raw[1<<20:]) {
				t.Error("the disk differs from the image")
			}
			if heldTo, _, _ := strings.Cut(b.outcome.GetImageChecksum(), ":"); heldTo != c.heldTo {
				t.Errorf("the outcome has the checksum %q", b.outcome.GetImageChecksum())
			}
		})
	}
}

func TestAnImageThatMayNotBeWrittenLeavesTheDiskAlone(t *testing.T) {
	other := fmt.Sprintf("%x", sha256.Sum256(nil))
	biosOnlyOnUEFI := func(b *testbed) {
		b.firmware = b.TempDir()
		copy(b.raw, "\xeb\x63\x90GRUB")
	}
	for name, c := range map[string]struct {
		want    string
		prepare func(*testbed)
	}{
		"raw, for a BIOS": {"boots only by BIOS, and this machine has booted by UEFI", func(b *testbed) {
			biosOnlyOnUEFI(b)
			b.offer(b.raw)
		}},
		"a qcow2 whose ESP is empty": {"boots only by BIOS", func(b *testbed) {
			biosOnlyOnUEFI(b)
			path := b.save(b.raw)
			b.shell(`sgdisk -t 1:ef00 "$1"; mkfs.vfat --offset 2048 "$1" 18432 2>/dev/null`, path)
			b.raw = must(os.ReadFile(path))
			b.offer(b.qcow2(""))
		}},
		"prepared, for a BIOS": {"boots only by BIOS", func(b *testbed) {
			biosOnlyOnUEFI(b)
			b.prepare()
			b.chunks.manifest.Contents.BootModes = []string{"bios"}
		}},
		"prepared, for another architecture": {"is for s390x", func(b *testbed) {
			b.prepare()
			b.chunks.manifest.Contents.Architecture = "s390x"
		}},
		"prepared, and a sector too large": {"too large", func(b *testbed) {
			b.raw = append(b.raw, make([]byte, 1<<20)...)
			b.prepare()
			b.disks[0].SizeBytes = uint64(layout.MinDiskSize(21<<20) - 512)
		}},
		"private, and not on this edge": {"only edges can fetch", func(b *testbed) {
			b.task.GetWriteImage().PreparedVersion = b.image().GetSha256()
			b.image().CredentialRef = "mirror"
		}},
		"a list that has moved in a rollout": {"has changed since", func(b *testbed) {
			b.list(b.image().GetSha256())
			b.task.GetWriteImage().ExpectedChecksum = "sha256:" + other
		}},
		"a list that has moved since it was prepared": {"has changed since", func(b *testbed) {
			b.list(b.image().GetSha256())
			b.task.GetWriteImage().PreparedVersion = other
		}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newTestbed(t, "gpt")
			c.prepare(b)
			got := fmt.Sprint(b.installer.Run(t.Context()))
			if !strings.Contains(got, c.want) || !strings.HasSuffix(got, "nothing was written") || b.state(0) != "untouched" {
				t.Fatalf("the disk is %s after %v", b.state(0), got)
			}
		})
	}
}

func TestAPreparedImageWhoseAttemptEndsMidwayDoesNotBoot(t *testing.T) {
	b := newTestbed(t, "gpt")
	b.prepare()
	var calls atomic.Int32
	b.chunks.tamper = func([]byte) error {
		if calls.Add(1) > 4 {
			return status.Error(codes.FailedPrecondition, "over")
		}
		return nil
	}
	if err := b.installer.Run(t.Context()); err == nil || b.state(0) != "unbootable" {
		t.Fatalf("the disk is %s after %v", b.state(0), err)
	}
}

// readOnly is a machine whose disks refuse every write.
type readOnly struct{ Machine }

func (readOnly) OpenDisk(name string) (*os.File, error) { return os.Open(name) }

func TestADiskThatCannotBeClearedIsNotSaidToBe(t *testing.T) {
	b := newTestbed(t, "gpt")
	b.installer.Machine = readOnly{b}
	got := fmt.Sprint(b.installer.Run(t.Context()))
	if !strings.Contains(got, "may still have its old ones") || strings.Contains(got, "no partition table") {
		t.Fatalf("got %s", got)
	}
}

// The edges work out an image's smallest disk from this.
func TestTheSeedHasTheSizeThatEdgesAssume(t *testing.T) {
	volume := must(seed.New(seed.Files{}, &v1.WriteImageTask{}, "02:00:00:00:00:01", 512)).Volume
	if len(volume) != layout.SeedSize {
		t.Fatalf("it has %d bytes", len(volume))
	}
}
