package edge_test

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-containerregistry/pkg/registry"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2"
	"oras.land/oras-go/v2/registry/remote"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// repository is one in a registry of the test's own.
type repository struct {
	*testing.T
	*remote.Repository
	host string
	// scheme is how the registry asks for a login: "Basic", "Bearer", or nil for not at all.
	scheme atomic.Pointer[string]
}

func newRepository(t *testing.T) *repository {
	r := &repository{T: t}
	store := registry.New(registry.Logger(log.New(io.Discard, "", 0)))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		scheme := r.scheme.Load()
		_, password, _ := req.BasicAuth()
		switch {
		case req.URL.Path == "/token" && password == "secret":
			fmt.Fprint(w, `{"token": "granted"}`)
		case scheme == nil, *scheme == "Basic" && password == "secret", req.Header.Get("Authorization") == "Bearer granted":
			store.ServeHTTP(w, req)
		default:
			w.Header().Set("WWW-Authenticate", fmt.Sprintf(`%s realm="http://%s/token",service="test"`, *scheme, req.Host))
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	t.Cleanup(server.Close)
	r.host = strings.TrimPrefix(server.URL, "http://")
	r.Repository = must(remote.NewRepository(r.host + "/team/os"))
	r.PlainHTTP = true
	return r
}

func (r *repository) layer(title string, file []byte) ocispec.Descriptor {
	layer := must(oras.PushBytes(r.Context(), r, "application/octet-stream", file))
	layer.Annotations = map[string]string{ocispec.AnnotationTitle: title}
	return layer
}

func (r *repository) push(tag string, layers ...ocispec.Descriptor) ocispec.Descriptor {
	options := oras.PackManifestOptions{Layers: layers}
	manifest := must(oras.PackManifest(r.Context(), r, oras.PackManifestVersion1_1, "application/vnd.test.disk", options))
	must(0, r.Tag(r.Context(), manifest, tag))
	return manifest
}

func (r *repository) pushIndex(tag string, byArchitecture map[string]ocispec.Descriptor) {
	var entries []string
	for architecture, m := range byArchitecture {
		const entry = `{"mediaType": %q, "digest": %q, "size": %d, "platform": {"os": "linux", "architecture": %q}}`
		entries = append(entries, fmt.Sprintf(entry, m.MediaType, m.Digest, m.Size, architecture))
	}
	index := fmt.Sprintf(`{"schemaVersion": 2, "manifests": [%s]}`, strings.Join(entries, ","))
	must(oras.TagBytes(r.Context(), r, ocispec.MediaTypeImageIndex, []byte(index), tag))
}

func (r *repository) order(reference string) *v1.ImageOrder {
	return &v1.ImageOrder{Image: &v1.Image{ImageId: "os", Url: "oci://" + r.host + "/team/os" + reference}}
}

func containerDisk(qcow2 []byte) []byte {
	var file bytes.Buffer
	w := tar.NewWriter(&file)
	must(0, w.WriteHeader(&tar.Header{Name: "disk/", Typeflag: tar.TypeDir}))
	must(0, w.WriteHeader(&tar.Header{Name: "disk/downloaded", Size: int64(len(qcow2))}))
	must(w.Write(qcow2))
	must(0, w.Close())
	return gzipped(file.Bytes())
}

func TestImagesInARegistry(t *testing.T) {
	s := newSite(t)
	r := newRepository(t)
	wantFile := func(reference string, file []byte) {
		t.Helper()
		if got := s.ask(r.order(reference), ready); got.GetContents().GetVersion() != sha(file) || got.GetMessage() != "" {
			t.Errorf("%s gave %v", reference, got)
		}
	}
	artifact := gzipped(newImage())
	first := r.push("latest", r.layer("sbom.json", make([]byte, 2*mib)), r.layer("os.raw.gz", artifact))
	wantFile("", artifact)
	layer := containerDisk(qcow2Of(t, newImage()))
	second := r.push("latest", r.layer("", gzipped(nil)), r.layer("", layer))
	wantFile(":latest", layer)
	wantFile("@"+first.Digest.String(), artifact)

	r.pushIndex("one", map[string]ocispec.Descriptor{"amd64": first, "unknown": second})
	wantFile(":one", artifact)
	r.pushIndex("both", map[string]ocispec.Descriptor{"amd64": first, "arm64": second})
	s.ask(r.order(":both"), failed, "@"+first.Digest.String()+" for amd64")
	r.push("two", r.layer("a.raw", newImage()), r.layer("b.qcow2", newImage()))
	s.ask(r.order(":two"), failed, "several disks")
	if !s.ask(r.order(":absent"), failed, "404").GetMissing() {
		t.Error("a tag that is not there is not missing")
	}
}

func TestARegistryThatWantsALogin(t *testing.T) {
	s := newSite(t)
	for _, scheme := range []string{"Basic", "Bearer"} {
		r := newRepository(t)
		r.push("v1", r.layer("os.raw", newImage()))
		r.scheme.Store(&scheme)
		order := r.order(":v1")
		s.ask(order, failed, "401", "credential_ref")
		order.Login = &v1.Credential{Username: "reader", Password: "wrong"}
		s.ask(order, failed, "401")
		order.Login.Password = "secret"
		s.ask(order, ready)
	}
}
